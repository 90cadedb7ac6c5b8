//! A mapping as a cell of a table.

use std::fmt::Display;

use xtr_model::Mapping;

use super::{listed, word};

/// Where a mapping sends traffic.
pub fn destination(mapping: &Mapping<impl Display>) -> String {
    let locators = listed(&mapping.locators);
    match (mapping.action, mapping.mac) {
        (Some(action), _) if mapping.locators.is_empty() => format!("negative: {}", word(action)),
        (Some(action), _) => format!("negative: {}, to PETR {locators}", word(action)),
        (None, Some(mac)) if mapping.locators.is_empty() => format!("MAC {mac}"),
        (None, Some(mac)) => format!("{locators}, MAC {mac}"),
        (None, None) => locators,
    }
}
