//! Keeps a loop from becoming a storm in the moments before its probes have found it.

use xtr_wire::ethernet::EthernetHeader;

use crate::pipeline::echoes::Heard;
use crate::pipeline::slow_path::{Attempt, Result, SlowPath};
use crate::pipeline::{DropReason, HoldTime, Punt, Verdict};
use crate::tables::{Lookup, Port, PortId, PortState, Segment};

/// Holds an echo until the probes have had their time. It goes on if they find nothing, since a
/// host that has moved may well send the same frame again.
pub fn from_port(
    path: &mut SlowPath<'_>,
    frame: &[u8],
    ethernet: EthernetHeader,
    port: &Port,
    segment: &Segment,
) -> Result<Option<Verdict>> {
    let heard = hear(path, frame, ethernet, segment, Some(port.id));
    if heard == Some(Heard::Echo) && path.view.port_state(port.id) == PortState::Looped {
        return Err(DropReason::Loop);
    }
    if path.attempt == Attempt::First && matches!(heard, Some(Heard::Repeat | Heard::Echo)) {
        path.punt(Punt::Repeat { port: port.id });
    }
    Ok(path.hold(port.id, HoldTime::Short).filter(|_| heard == Some(Heard::Echo)))
}

/// Drops a local station's own frame when it comes back through the fabric.
pub fn from_peer(
    path: &SlowPath<'_>,
    frame: &[u8],
    ethernet: EthernetHeader,
    segment: &Segment,
) -> Result {
    let is_local = || path.view.host(ethernet.source.entry(&path.view, segment.id).local).is_some();
    match hear(path, frame, ethernet, segment, None) {
        Some(Heard::Echo) if is_local() => Err(DropReason::Loop),
        _ => Ok(()),
    }
}

/// `None` unless the frame is to be flooded.
fn hear(
    path: &SlowPath<'_>,
    frame: &[u8],
    EthernetHeader { destination, .. }: EthernetHeader,
    segment: &Segment,
    from: Option<PortId>,
) -> Option<Heard> {
    let view = &path.view;
    let is_known = || {
        let entry = destination.entry(view, segment.id);
        destination == segment.own_mac
            || view.host(entry.local).is_some()
            || view.next_hops(entry.route).is_some_and(|it| it.pick(0).is_some())
    };
    (segment.config.loop_detection && (destination.is_group() || !is_known()))
        .then(|| path.echoes.hear(segment.id, from, frame, path.now))
}
