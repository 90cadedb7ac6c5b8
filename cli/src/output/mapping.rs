//! A mapping as a cell of a table.

use xtr_model::{Locator, Mapping};

use super::{listed, word};

/// Where a mapping sends traffic.
pub fn destination(mapping: &Mapping) -> String {
    let locators = listed(mapping.locators.iter().map(Locator::to_string));
    match (mapping.action, mapping.mac) {
        (Some(action), _) if mapping.locators.is_empty() => format!("negative: {}", word(action)),
        (Some(action), _) => format!("negative: {}, to PETR {locators}", word(action)),
        (None, Some(mac)) if mapping.locators.is_empty() => format!("MAC {mac}"),
        (None, Some(mac)) => format!("{locators}, MAC {mac}"),
        (None, None) => locators,
    }
}
