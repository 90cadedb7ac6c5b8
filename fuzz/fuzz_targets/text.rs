//! Configuration files of both kinds, and the lines of the channel.
#![no_main]

use std::fmt::Debug;
use std::io::Write;
use std::time::Instant;

use libfuzzer_sys::fuzz_target;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_dataplane::tables::TableWriter;
use xtr_map_server::Server;
use xtr_model::channel::{Command, Event, Open};
use xtr_model::config::{Config, MapServerConfig};
use xtr_model::{EidAddress, MacAddr};

fuzz_target!(|bytes: &[u8]| {
    if bytes.starts_with(b"{") {
        line::<Open>(bytes);
        line::<Event>(bytes);
        line::<Command>(bytes);
    } else if let Some(text) = decoded(bytes).filter(|text| !may_name_a_key_file(text)) {
        configuration(&text);
    }
});

fn line<T: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) {
    let Ok(read) = serde_json::from_slice::<T>(bytes) else { return };
    let written = serde_json::to_string(&read).unwrap();
    assert!(!written.contains('\n'));
    assert_eq!(serde_json::from_str::<T>(&written).unwrap(), read);
}

/// Other encodings are understood only in a file.
fn decoded(bytes: &[u8]) -> Option<String> {
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0')) {
        return Some(text.to_owned());
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    Config::read_text(file.path()).ok()
}

/// The loader would open it, and it could be any file of this machine.
fn may_name_a_key_file(text: &str) -> bool {
    ["key-file", "\\u", "\\U", "\\x"].iter().any(|part| text.contains(part))
}

/// What is accepted must also start.
fn configuration(text: &str) {
    if let Ok(eid) = text.parse::<EidAddress>() {
        assert_eq!(eid.to_string().parse(), Ok(eid));
    }
    if let Ok(mac) = text.parse::<MacAddr>() {
        assert_eq!(mac.to_string().parse().ok(), Some(mac));
    }
    let node = Config::parse(text).map(|config| drop(TableWriter::new(&config).unwrap()));
    let server =
        MapServerConfig::parse(text).map(|config| drop(Server::new(config, Instant::now())));
    for error in [node.err(), server.err()].into_iter().flatten() {
        let message = error.cause + &error.fix;
        assert!(!message.contains(char::is_control), "not plain text: {message:?}");
    }
}
