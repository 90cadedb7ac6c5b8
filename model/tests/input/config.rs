//! The examples and the manual's files, damaged.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use xtr_model::config::{AnyConfig, ConfigError};

use crate::{seeded, spliced, splices};

const KEY: &str = "change-this-key";

/// Values at and beyond the edges of each type.
const VALUES: &str = r#"0 | -1 | 1 | 255 | 4342 | 65536 | 16777216 | 4294967296 | 0x7fffffffffffffff
    99999999999999999999 | 1.5 | nan | true | false | 1979-05-27 | "" | " " | "\u001b[2J\n" | "é"
    [] | [[]] | [""] | [0] | [{}] | {} | "::" | "::/0" | "0.0.0.0/0" | "255.255.255.255/32"
    ["0.0.0.1/0"] | ["::1/0"] | ["10.0.0.0/31"] | ["224.0.0.1"] | ["::ffff:1.2.3.4"] | "-" | "->"
    "0.0.0.0/0->239.0.0.0/8" | "::/0->10.0.0.0/8" | "ff:ff:ff:ff:ff:ff" | "0000.5e00.0101" | "a"
    [{ path = [] }] | [{ path = ["10.0.0.1", { address = "::1", lookup = true }] }] | ["0-65535"]"#;

static SAMPLES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let texts = |folder: &str| {
        let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder));
        files.unwrap().filter_map(|file| fs::read_to_string(file.unwrap().path()).ok())
    };
    let blocks = |page: String| {
        let starts = page.split("```toml\n").skip(1);
        Vec::from_iter(starts.map(|rest| rest.split("```").next().unwrap().to_owned()))
    };
    let mut samples = Vec::from_iter(texts("examples").chain(texts("docs").flat_map(blocks)));
    samples.retain(|text| text.contains("[underlay]") || text.contains("[[site]]"));
    samples.sort();
    samples
});

fn load(bytes: &[u8]) -> Result<AnyConfig, ConfigError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("site.key"), KEY).unwrap();
    fs::write(folder.path().join("xtr.toml"), bytes).unwrap();
    AnyConfig::load(&folder.path().join("xtr.toml"))
}

#[derive(Clone, Debug)]
enum Edit {
    Remove,
    /// Puts a line of any sample before it.
    Insert(Index, Index),
    Value(&'static str),
}

fn edit() -> impl Strategy<Value = Edit> {
    let values = Vec::from_iter(VALUES.split(['|', '\n']).map(str::trim));
    prop_oneof![
        1 => Just(Edit::Remove),
        2 => any::<(Index, Index)>().prop_map(|(sample, line)| Edit::Insert(sample, line)),
        4 => select(values).prop_map(Edit::Value),
    ]
}

fn edited(sample: &str, edits: Vec<(Index, Edit)>) -> String {
    let mut lines = Vec::from_iter(sample.lines().map(str::to_owned));
    for (place, edit) in edits {
        let at = place.index(lines.len());
        match edit {
            Edit::Remove => lines[at].clear(),
            Edit::Insert(sample, line) => {
                let others = Vec::from_iter(sample.get(&SAMPLES).lines());
                lines.insert(at, line.get(&others).to_string());
            }
            Edit::Value(value) => {
                if let Some((key, _)) = lines[at].split_once('=') {
                    lines[at] = format!("{key}= {value}");
                }
            }
        }
    }
    lines.join("\n")
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn an_edited_file_is_read_or_refused_in_plain_words_without_its_key(
        sample in any::<Index>(),
        edits in vec((any::<Index>(), edit()), 1..4),
    ) {
        let text = edited(sample.get::<String>(&SAMPLES), edits);
        let outcome = load(text.as_bytes());
        prop_assert!(!format!("{outcome:?}").contains(KEY), "{text}");
        if let Err(ConfigError { line, cause, fix, .. }) = outcome {
            prop_assert!(line.is_none_or(|line| line <= text.split('\n').count()), "{text}");
            for words in [cause, fix] {
                prop_assert!(!words.is_empty() && !words.contains(char::is_control), "{words:?}");
            }
        }
    }

    #[test]
    fn damaged_bytes_get_a_message_or_a_configuration(sample in any::<Index>(), damage in splices()) {
        if let Err(error) = load(&spliced(sample.get::<String>(&SAMPLES), damage)) {
            prop_assert!(error.file.is_some() && !error.fix.is_empty());
        }
    }
}

#[test]
fn every_sample_reads_the_same_however_it_was_saved() {
    assert!(SAMPLES.len() > 8);
    for text in SAMPLES.iter() {
        let clean = load(text.as_bytes()).unwrap();
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let forms = [
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.into_bytes(),
            [b"# B\xfcro \x95\\\n", text.as_bytes()].concat(),
        ];
        for form in forms {
            assert_eq!(load(&form).as_ref(), Ok(&clean), "{text}");
        }
    }
}

#[test]
fn nesting_without_end_is_refused() {
    for opening in ["[", "{ a = "] {
        let error = load(format!("a = {}", opening.repeat(100_000)).as_bytes()).unwrap_err();
        assert_eq!(error.line, Some(1), "{error}");
    }
}
