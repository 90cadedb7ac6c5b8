//! `xtr clear`

use anyhow::{Context, Result};
use xtr_model::channel::{Open, VERSION, View};

use crate::args::{Clear, ClearView};
use crate::node::{Endpoint, RunningNode, if_running};
use crate::output::{count, print};

pub fn run(options: &Clear) -> Result<()> {
    let filter =
        options.filter.for_view(!matches!(options.view, ClearView::Counters | ClearView::Loops))?;
    let node = RunningNode::of_file(&options.file.config)?;
    let clear = |endpoint: &Endpoint, view| {
        let cleared = endpoint.change(&Open::Clear { version: VERSION, view, filter });
        cleared.context("cannot clear")
    };
    // Returns the number of entries, and what to add about an agent that is down.
    let clear_both = |view| -> Result<_> {
        let own = clear(&node.forwarder, view)?;
        Ok(match if_running(clear(&node.agent, view))? {
            Some(more) => (own + more, ""),
            None => (own, " No agent runs, so its part was not cleared."),
        })
    };
    let ((number, remark), noun) = match options.view {
        ClearView::Counters => {
            return print(format_args!(
                "The counters are at zero.{}",
                clear_both(View::Counters)?.1
            ));
        }
        ClearView::MapCache => (clear_both(View::MapCache)?, "mapping"),
        ClearView::Neighbors => {
            // An agent that is down holds nothing, and an older one cannot do this.
            let _ = clear(&node.agent, View::Duplicates);
            ((clear(&node.forwarder, View::Neighbors)?, ""), "neighbor")
        }
        ClearView::Duplicates => (clear_both(View::Duplicates)?, "duplicate"),
        ClearView::Loops => ((clear(&node.forwarder, View::Loops)?, ""), "blocked port"),
        ClearView::Leases => ((clear(&node.forwarder, View::Leases)?, ""), "lease"),
        ClearView::Groups => ((clear(&node.forwarder, View::Groups)?, ""), "group"),
        ClearView::Away => ((clear(&node.agent, View::Away)?, ""), "moved host"),
    };
    print(format_args!("Cleared {}.{remark}", count(number as usize, noun)))
}
