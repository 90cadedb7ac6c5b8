//! `xtr lig`

use anyhow::Result;
use xtr_model::{Eid, Iid};

use crate::args::Lig;
use crate::output::{destination, duration, print, print_json, table};

pub fn run(options: &Lig) -> Result<()> {
    let eid = Eid { iid: Iid(options.iid), address: options.eid };
    let answer = xtr_control_agent::lig(eid, options.resolver, options.timeout)?;
    if options.json {
        return print_json(&answer);
    }
    let rows = answer.records.iter().map(|record| {
        [
            record.mapping.eid.iid.to_string(),
            record.mapping.eid.address.to_string(),
            duration(u64::from(record.ttl_minutes) * 60),
            if record.authoritative { "yes" } else { "no" }.to_owned(),
            destination(&record.mapping),
        ]
    });
    let records = table(["IID", "EID", "TTL", "AUTHORITATIVE", "LOCATORS (PRIORITY/WEIGHT)"], rows);
    print(format_args!("Map-Reply from {} in {:.1} ms\n{records}", answer.from, answer.rtt_ms))
}
