//! Shows that the models can fail: with any one ordering of the forwarder's code relaxed, or any
//! one fence left out, one of them does.

use std::collections::BTreeSet;
use std::panic::Location;
use std::process::{Command, Output};
use std::sync::{LazyLock, Mutex};

use crate::sync::Ordering;

/// Names the place to weaken, as `FILE:LINE:COLUMN`. While it is set, each place is printed once.
const VARIABLE: &str = "XTR_WEAKEN";
const MARK: &str = "ordered at ";

static WEAKENED: LazyLock<Option<String>> = LazyLock::new(|| std::env::var(VARIABLE).ok());
static MET: Mutex<BTreeSet<&Location>> = Mutex::new(BTreeSet::new());

#[track_caller]
pub fn effective(ordering: Ordering) -> Ordering {
    let place = Location::caller();
    let Some(weakened) = WEAKENED.as_ref().filter(|_| ordering != Ordering::Relaxed) else {
        return ordering;
    };
    if MET.lock().unwrap().insert(place) {
        println!("{MARK}{place}");
    }
    if place.to_string() == *weakened { Ordering::Relaxed } else { ordering }
}

/// In a process of its own, since a failing model may abort.
fn run_models(weakened: &str) -> Output {
    let mut models = Command::new(std::env::current_exe().unwrap());
    models.args(["--skip", "weakening", "--nocapture"]).env("RUST_BACKTRACE", "0");
    models.env(VARIABLE, weakened).output().unwrap()
}

#[test]
fn no_ordering_can_be_weakened_unnoticed() {
    let intact = run_models("");
    let printed = String::from_utf8_lossy(&intact.stdout);
    assert!(intact.status.success(), "{printed}");
    let places: Vec<_> =
        printed.lines().filter_map(|line| Some(line.split_once(MARK)?.1)).collect();
    for file in ["rcu/mod.rs", "in_place.rs", "rounds.rs", "doorbell.rs", "queues.rs"] {
        assert!(places.iter().any(|place| place.contains(file)), "no model reaches {file}");
    }
    let unnoticed: Vec<_> = places.iter().filter(|it| run_models(it).status.success()).collect();
    assert!(unnoticed.is_empty(), "no model needs the ordering at {unnoticed:#?}");
}
