//! The forwarder's Unix socket. A client's first line says which of these modules serves it.

mod clients;
mod control;
mod listing;
mod observation;
mod tally;
mod views;

use xtr_model::channel::{Event, Open, VERSION};

pub use clients::{Clients, Role};
pub use control::configured_eids;
pub use observation::Observation;
pub use tally::Baseline;

use super::Keeper;
use crate::pipeline::observe;

/// Those that are not blank. The agent may send a million in a row, so the ends are found by `memchr`.
fn split_lines(whole_lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', whole_lines)
        .map(move |end| &whole_lines[std::mem::replace(&mut start, end + 1)..end])
        .filter(|line| !line.trim_ascii().is_empty())
}

impl Keeper {
    /// `ready` has a flag for each client, then one for the listener.
    pub(super) fn serve_clients(&mut self, ready: &[bool]) {
        for index in (0..self.clients.all.len()).filter(|&index| ready[index]) {
            let lines = self.clients.all[index].read_lines();
            self.notice_departure();
            for line in split_lines(&lines) {
                match self.clients.all[index].role {
                    Role::New => self.open(index, line),
                    Role::ControlPlane => self.obey(index, line),
                    Role::Reloading | Role::Observing | Role::Answered | Role::Closed => break,
                }
            }
        }
        if ready.last() == Some(&true) {
            self.clients.accept();
        }
        self.continue_listings();
        self.notice_departure();
    }

    fn open(&mut self, index: usize, line: &[u8]) {
        let other_version = |version| {
            format!("channel version {version} is not supported; this forwarder speaks {VERSION}")
        };
        let has_control_plane = self.clients.has_control_plane();
        let client = &mut self.clients.all[index];
        client.role = Role::Answered;
        match serde_json::from_slice(line) {
            Ok(Open::Query { version: VERSION, view, filter }) => {
                self.answer_query(index, view, filter)
            }
            Ok(Open::Clear { version: VERSION, view, filter }) => self.clear(index, view, filter),
            Ok(Open::Trace { version: VERSION, packet }) => self.answer_what_if(index, &packet),
            Ok(Open::LiveTrace { version: VERSION, filter }) => {
                self.observe(index, observe::Purpose::Trace, filter)
            }
            Ok(Open::Capture { version: VERSION, filter }) => {
                self.observe(index, observe::Purpose::Capture, filter)
            }
            Ok(Open::Reload { version: VERSION }) => client.role = Role::Reloading,
            Ok(
                Open::Query { version, .. }
                | Open::Trace { version, .. }
                | Open::LiveTrace { version, .. }
                | Open::Capture { version, .. }
                | Open::Reload { version }
                | Open::Clear { version, .. },
            ) => client.refuse(other_version(version)),
            Ok(Open::Hello { version: VERSION }) if has_control_plane => {
                client.send(&Event::Error {
                    message: "another control plane is connected".to_owned(),
                });
            }
            Ok(Open::Hello { version: VERSION }) => self.synchronise(index),
            Ok(Open::Hello { version }) => {
                client.send(&Event::Error { message: other_version(version) })
            }
            Err(error) => client
                .send(&Event::Error { message: format!("the first line is no request: {error}") }),
        }
    }
}
