//! What one run of the agent takes over from the last.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use tracing::warn;

use crate::agent::Continuity;

pub fn load(run_dir: &Path) -> Continuity {
    // The wall clock keeps Map-Register nonces rising over restarts without any stored state.
    let first_nonce = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    Continuity { first_nonce, xtr_id: xtr_id(&run_dir.join("xtr-id")) }
}

/// With a new ID, a server would keep our earlier locators beside the present ones for a while.
fn xtr_id(path: &Path) -> u128 {
    let stored = fs::read_to_string(path).ok();
    stored.and_then(|text| u128::from_str_radix(text.trim(), 16).ok()).unwrap_or_else(|| {
        let fresh = rand::random();
        if let Err(error) = fs::write(path, format!("{fresh:032x}\n")) {
            warn!("cannot keep the xTR-ID in {}: {error}", path.display());
        }
        fresh
    })
}
