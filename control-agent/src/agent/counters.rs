//! Everything that the agent counts. The names are those of `xtr show counters`.

macro_rules! counters {
    ($($counter:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter { $($counter,)* }

        pub const NAMES: &[&str] = &[$($name,)*];
    };
}

counters! {
    Misses = "misses",
    MissesDropped = "misses-dropped",
    RequestsSent = "map-requests-sent",
    RequestsReceived = "map-requests-received",
    RequestsUnanswered = "map-requests-unanswered",
    RepliesSent = "map-replies-sent",
    RepliesReceived = "map-replies-received",
    RegistersSent = "map-registers-sent",
    NotifiesReceived = "map-notifies-received",
    NotifyAcksSent = "map-notify-acks-sent",
    ProbesSent = "probes-sent",
    ProbesAnswered = "probes-answered",
    ProbesReceived = "probes-received",
    ProbeRepliesSent = "probe-replies-sent",
    LocatorsLost = "locators-lost",
    PublicationsReceived = "publications-received",
    SessionsOpened = "tcp-sessions-opened",
    SessionsLost = "tcp-sessions-lost",
    StreamRegistrationsSent = "tcp-registrations-sent",
    StreamMessagesReceived = "tcp-messages-received",
    HintsReceived = "hints-received",
    NoncesEchoed = "nonces-echoed",
    PathsRefused = "paths-refused",
    ServedStale = "mappings-gone-stale",
    UnsignedSites = "sites-without-lisp-sec",
    SolicitationsSent = "smrs-sent",
    SolicitationsReceived = "smrs-received",
    Moves = "moves",
    Duplicates = "duplicates",
    SubnetQueriesSent = "subnet-queries-sent",
    SearchesReceived = "searches-received",
    CacheEvictions = "cache-evictions",
    DatabaseFull = "database-full",
    SendErrors = "send-errors",
    ForwarderErrors = "forwarder-errors",
    IgnoredEvent = "ignored-event",
    IgnoredMalformed = "ignored-malformed",
    IgnoredUnexpected = "ignored-unexpected",
    IgnoredNonce = "ignored-unknown-nonce",
    IgnoredUnrelated = "ignored-unrelated-reply",
    IgnoredAuthentication = "ignored-authentication",
    IgnoredSecurity = "ignored-lisp-sec",
    IgnoredReplay = "ignored-replay",
    IgnoredNoForwarder = "ignored-probe-no-forwarder",
    IgnoredNotOurs = "ignored-not-our-eid",
    IgnoredNoItrRloc = "ignored-no-itr-rloc",
    IgnoredNotCached = "ignored-smr-not-cached",
    IgnoredRateLimit = "ignored-rate-limit",
}
