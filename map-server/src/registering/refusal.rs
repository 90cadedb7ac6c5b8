//! Why a registration is refused: for the counters, the log and the sender.

use std::time::Instant;

use xtr_lisp::Route;
use xtr_model::Eid;
use xtr_wire::control::Authentication;
use xtr_wire::control::reliable::Reason;

use crate::mappings::sites::SiteId;
use crate::server::Server;

#[derive(Clone, Copy)]
pub enum Refusal {
    Algorithm(Authentication),
    EidKind,
    NoSite,
    KeyId(SiteId, u8),
    WrongKey(SiteId),
    Replay,
    NoLocators,
    Loop,
    Full,
    Stale,
}

impl Refusal {
    pub fn reason(self) -> Reason {
        match self {
            Self::EidKind | Self::NoSite => Reason::NOT_A_SITE_PREFIX,
            Self::Algorithm(_) | Self::KeyId(..) | Self::WrongKey(_) => Reason::AUTHENTICATION,
            Self::NoLocators | Self::Loop => Reason::LOCATORS,
            Self::Replay | Self::Full | Self::Stale => Reason::OTHER,
        }
    }
}

impl Server {
    pub(super) fn refuse(&mut self, now: Instant, route: Route, eid: Option<Eid>, why: Refusal) {
        let (counter, cause): (_, &str) = match why {
            Refusal::Algorithm(Authentication { algorithm, length, .. }) => (
                "refused-algorithm",
                &format!(
                    "algorithm {algorithm} with {length} bytes is no HMAC-SHA-1 or HMAC-SHA-256"
                ),
            ),
            Refusal::EidKind => ("refused-eid-kind", "this kind of EID is not supported"),
            Refusal::NoSite => ("refused-no-site", "no site's `eids` hold it"),
            Refusal::KeyId(site, id) => (
                "refused-key-id",
                &format!("site {} has no key with ID {id}", self.sites.name(site)),
            ),
            Refusal::WrongKey(site) => (
                "refused-key",
                &format!("its key is not that of site {}, which holds it", self.sites.name(site)),
            ),
            Refusal::Replay => ("refused-replay", "the message is a replay, or came late"),
            Refusal::NoLocators => ("refused-no-locators", "it has no locators"),
            Refusal::Loop => ("refused-path-loop", "one of its paths names an RLOC twice"),
            Refusal::Full => ("refused-full", "the table of registrations is full"),
            Refusal::Stale => {
                ("refused-stale", "the host has moved, which the sender does not know")
            }
        };
        let what = eid.map_or_else(|| "a record".to_owned(), |eid| eid.to_string());
        self.count(counter);
        self.warn(now, format_args!("refused {what} from {}: {cause}", route.peer.ip()));
    }
}
