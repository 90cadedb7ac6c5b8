//! What is known of a server's or a resolver's well-being.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use xtr_lisp::source_for;
use xtr_model::Rloc;
use xtr_model::views::ServerRow;

#[derive(Default)]
pub struct Health {
    pub last_answer: Option<Instant>,
    rtt: Option<Duration>,
    /// Why the last message to it did not leave.
    pub send_error: Option<ErrorKind>,
}

/// What is wrong, and what to check.
pub enum Trouble {
    Unreachable(String),
    Silent(String),
    Rejecting(String),
}

impl Trouble {
    pub fn advice(&self) -> &str {
        let (Self::Unreachable(advice) | Self::Silent(advice) | Self::Rejecting(advice)) = self;
        advice
    }
}

impl Health {
    pub fn answered(&mut self, now: Instant, asked: Option<Instant>) {
        self.last_answer = Some(now);
        self.rtt = asked.map(|asked| now - asked).or(self.rtt);
        self.send_error = None;
    }

    pub fn unreachable(&self, address: IpAddr, rlocs: &[Rloc]) -> Option<Trouble> {
        let advice = match source_for(rlocs, address) {
            None => "this node has no RLOC of its IP version; check [underlay]".to_owned(),
            Some(_) => format!("sending fails ({}); check the route to it", self.send_error?),
        };
        Some(Trouble::Unreachable(advice))
    }

    pub fn row(
        &self,
        now: Instant,
        address: IpAddr,
        role: &str,
        trouble: Option<Trouble>,
    ) -> ServerRow {
        let state = match trouble {
            Some(Trouble::Unreachable(_)) => "unreachable",
            Some(Trouble::Silent(_)) => "silent",
            Some(Trouble::Rejecting(_)) => "rejecting",
            None if self.last_answer.is_some() => "up",
            None => "unknown",
        };
        ServerRow {
            address,
            role: role.to_owned(),
            state: state.to_owned(),
            transport: "udp".to_owned(),
            last_answer: self.last_answer.map(|answered| (now - answered).as_secs()),
            rtt_ms: self.rtt.map(milliseconds),
            confirmed: 0,
            unconfirmed: 0,
            advice: trouble.map(|trouble| trouble.advice().to_owned()),
        }
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
