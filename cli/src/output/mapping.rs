//! A mapping as a cell of a table.

use xtr_model::{Locator, Mapping};

use super::{listed, word};

/// Where a mapping sends traffic.
pub fn destination(mapping: &Mapping) -> String {
    let locators = listed(mapping.locators.iter().map(locator));
    match (mapping.action, mapping.mac) {
        (Some(action), _) if mapping.locators.is_empty() => format!("negative: {}", word(action)),
        (Some(action), _) => format!("negative: {}, to PETR {locators}", word(action)),
        (None, Some(mac)) if mapping.locators.is_empty() => format!("MAC {mac}"),
        (None, Some(mac)) => format!("{locators}, MAC {mac}"),
        (None, None) => locators,
    }
}

fn locator(locator: &Locator) -> String {
    let hops: Vec<_> = locator.hops().map(|hop| hop.address.to_string()).collect();
    format!("{} ({}/{})", hops.join(" > "), locator.priority, locator.weight)
}
