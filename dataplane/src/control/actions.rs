//! What the parts want sent.

use xtr_model::channel::Event;
use xtr_model::{Eid, Rloc};

use super::frames::Frame;
use crate::tables::OwnerId;

#[derive(Default)]
pub struct Actions {
    /// For each owner that wants them.
    pub(super) events: Vec<Event>,
    /// Watched mappings that were used, each for its own owner.
    pub(super) used: Vec<(OwnerId, Eid)>,
    /// A registered host that the last command said is away. The other owners have yet to hear of it.
    pub(super) moved_away: Option<Eid>,
    /// For a worker to forward. The shell takes these.
    pub frames: Vec<Frame>,
    /// For another node's VXLAN port. The kernel sends these, since that node may have no tunnel.
    pub datagrams: Vec<(Rloc, Vec<u8>)>,
}
