//! The TCP transport, against Cisco's streams.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use xtr_wire::control::reliable::*;
use xtr_wire::control::verify;

use crate::properties::{identity, prefix, record};
use crate::{shared, tshark, vector};

fn frames(stream: &[u8], segment: usize) -> Result<Vec<Frame>, FramingError> {
    let (mut deframer, mut frames) = (Deframer::default(), Vec::new());
    for segment in stream.chunks(segment) {
        deframer.push(segment);
        while let Some(frame) = deframer.next_frame()? {
            frames.push(frame);
        }
    }
    Ok(frames)
}

fn stream(frames: &[Frame]) -> Vec<u8> {
    frames.iter().flat_map(Frame::to_bytes).collect()
}

#[test]
fn cisco_vectors_are_read_and_emitted_byte_for_byte() {
    let Some(refresh) = vector("reliable-registration-refresh") else { return };
    let body = Body::Refresh { scope: 0, rejected_only: false, prefix: None };
    assert_eq!(Frame { id: 0, body }.to_bytes(), refresh);

    let bytes = vector("reliable-registration-two-instances").unwrap();
    let read = frames(&bytes, 7).unwrap();
    assert_eq!(read.iter().map(|frame| frame.id).collect::<Vec<_>>(), [0, 1, 2, 3]);
    assert_eq!(read[0].body, Body::Other { kind: 65000, data: vec![0, 1, 0, 0, 0, 100] });
    assert!(matches!(&read[3].body, Body::Registration(bytes) if verify(bytes, b"nwktimes")));
    assert_eq!(stream(&read), bytes);
}

#[test]
fn a_captured_session_reads_as_in_tshark() {
    let Some(capture) = shared("captures/ndpi-lisp_registration.pcap") else { return };
    let fields =
        ["-etcp.payload", "-elisp-tcp.message.type", "-elisp-tcp.message.eid.prefix.length"];
    let options = ["-r", capture.to_str().unwrap(), "-Y", "tcp.len > 0", "-Tfields"];
    let Some(text) = tshark(&[&options[..], &fields].concat(), &[]) else { return };
    assert_eq!(text.lines().count(), 6);
    for line in text.lines() {
        let (payload, theirs) = line.split_once('\t').unwrap();
        let bytes = hex::decode(payload).unwrap();
        let read = frames(&bytes, 100).unwrap();
        let (mut kinds, mut lengths) = (Vec::new(), Vec::new());
        for frame in &read {
            let (kind, prefix) = match &frame.body {
                Body::Registration(_) => ("17", None),
                Body::Ack(prefix) => ("18", Some(prefix)),
                Body::Rejection { prefix, .. } => ("19", Some(prefix)),
                Body::Refresh { .. } => ("20", None),
                Body::Mapping { .. } => ("21", None),
                other => panic!("{other:?}"),
            };
            kinds.push(kind);
            lengths.extend(prefix.map(|prefix| prefix.length.to_string()));
        }
        assert_eq!(format!("{}\t{}", kinds.join(","), lengths.join(",")), theirs);
        assert_eq!(stream(&read), bytes);
    }
}

#[test]
fn broken_framing_is_an_error_but_a_broken_body_is_skipped() {
    let read = |text: &str| frames(&hex::decode(text).unwrap(), 1);
    assert_eq!(read("0014000800000000"), Err(FramingError::TooShort(8)));
    assert_eq!(read("0014000c000000009facade8"), Err(FramingError::NoEndMarker));
    let body = Body::Other { kind: 18, data: vec![32] };
    assert_eq!(read("0012000d00000005209facade9"), Ok(vec![Frame { id: 5, body }]));
}

fn frame() -> impl Strategy<Value = Frame> {
    let body = prop_oneof![
        any::<(u8, u16, u16, u32, Vec<u8>)>().prop_map(|(code, kind, length, id, data)| {
            Body::Error { code, kind, length, id, data }
        }),
        any::<Vec<u8>>().prop_map(Body::Registration),
        prefix().prop_map(Body::Ack),
        (any::<u8>(), prefix())
            .prop_map(|(reason, prefix)| Body::Rejection { reason: Reason(reason), prefix }),
        (any::<u8>(), any::<bool>(), option::of(prefix())).prop_map(
            |(scope, rejected_only, prefix)| Body::Refresh { scope, rejected_only, prefix }
        ),
        (identity(), record()).prop_map(|(identity, record)| Body::Mapping { identity, record }),
        (22u16.., any::<Vec<u8>>()).prop_map(|(kind, data)| Body::Other { kind, data }),
    ];
    (any::<u32>(), body).prop_map(|(id, body)| Frame { id, body })
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn frames_read_back_however_the_stream_is_cut(sent in vec(frame(), 0..5), segment in 1..200usize) {
        prop_assert_eq!(frames(&stream(&sent), segment), Ok(sent));
    }

    #[test]
    fn a_damaged_stream_reads_the_same_however_it_is_cut(
        sent in vec(frame(), 1..4), damage in vec(any::<(usize, u8)>(), 1..4),
    ) {
        let mut bytes = stream(&sent);
        let length = bytes.len();
        damage.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        prop_assert_eq!(frames(&bytes, 3), frames(&bytes, length));
    }
}
