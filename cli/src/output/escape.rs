//! Keeps text from the network or the configuration from steering a terminal.

use std::borrow::Cow;

/// Control characters, and those that break a line or turn the direction of writing.
fn steers(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(letter, '\u{2066}'..='\u{2069}')
}

fn replace(text: &str, must: fn(char) -> bool, escape: fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(must) {
        return text.into();
    }
    text.chars().map(|letter| if must(letter) { escape(letter) } else { letter.into() }).collect()
}

/// One line, with escapes for what a terminal would act on.
pub fn printable(text: &str) -> Cow<'_, str> {
    replace(text, steers, |letter| letter.escape_default().to_string())
}

/// The same JSON value. A JSON writer escapes only what comes before the space.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    replace(json, |letter| letter > ' ' && steers(letter), |c| format!("\\u{:04x}", u32::from(c)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "büro\n\u{1b}[2J\u{7f}\u{9b}\u{202e}";

    #[test]
    fn nothing_that_steers_is_left() {
        assert_eq!(printable(TEXT), r"büro\n\u{1b}[2J\u{7f}\u{9b}\u{202e}");
    }

    #[test]
    fn escaped_json_reads_back_the_same() {
        let json = printable_json(&serde_json::to_string(TEXT).unwrap()).into_owned();
        assert_eq!(json, r#""büro\n\u001b[2J\u007f\u009b\u202e""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), TEXT);
    }
}
