//! What the keeper's parts want sent, collected over one turn.

use xtr_model::channel::Event;

use super::frames::Frame;

#[derive(Default)]
pub struct Outbox {
    /// For the control plane.
    pub events: Vec<Event>,
    /// For a worker to forward.
    pub frames: Vec<Frame>,
}
