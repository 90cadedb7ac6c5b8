//! The map-cache, joined from the forwarder's candidates and the agent's timers.

use std::collections::BTreeMap;

use anyhow::Result;
use xtr_model::Eid;
use xtr_model::channel::{Filter, Hello, View};
use xtr_model::views::{AgentStatus, CandidateRow, ForwarderStatus};

use super::RunningNode;
use super::endpoint::{Answer, Endpoint};

impl RunningNode {
    /// The mappings in use, and with `all` the candidates that lost too. Only the agent knows when
    /// its entries expire; without it the forwarder lists them.
    pub fn map_cache(
        &self,
        filter: Filter,
        all: bool,
    ) -> Result<impl Iterator<Item = Result<CandidateRow>>> {
        let owners =
            self.forwarder.row::<ForwarderStatus>(View::Status).ok().and_then(|it| it.owners);
        let has_agent = self.agent.row::<AgentStatus>(View::Status).is_ok();
        let view = match (&owners, has_agent) {
            (Some(_), true) => View::OtherCandidates,
            (Some(_), false) if all => View::Candidates,
            // An older forwarder, which keeps no losers.
            (None, true) => View::OwnMappings,
            (_, false) => View::MapCache,
        };
        let lisp = owners.into_iter().flatten().find(|owner| owner.name == Hello::LISP);
        let rows = Joined {
            from_forwarder: self.forwarder.stream(view, filter)?,
            agent: has_agent.then_some((&self.agent, filter)),
            from_agent: None,
            distance: lisp.map(|owner| owner.distance),
            contested: BTreeMap::new(),
        };
        let wanted = rows.filter(move |row| all || row.as_ref().map_or(true, |row| row.best));
        Ok(wanted.map(|row| row.map(with_owner)))
    }
}

fn with_owner(mut row: CandidateRow) -> CandidateRow {
    if row.owner.is_empty() {
        row.owner = row.source.default_owner().to_owned();
    }
    row
}

struct Joined<'a> {
    from_forwarder: Answer<CandidateRow>,
    /// It is asked only when its turn comes, so that it never waits for the reader.
    agent: Option<(&'a Endpoint, Filter)>,
    from_agent: Option<Answer<CandidateRow>>,
    /// The agent's.
    distance: Option<u32>,
    /// The agent's candidates that have a rival, until the agent has listed them.
    contested: BTreeMap<Eid, CandidateRow>,
}

impl Iterator for Joined<'_> {
    type Item = Result<CandidateRow>;

    fn next(&mut self) -> Option<Self::Item> {
        for row in &mut self.from_forwarder {
            match row {
                Ok(row) if self.agent.is_some() && row.owner == Hello::LISP => {
                    self.contested.insert(row.mapping.eid, row);
                }
                other => return Some(other),
            }
        }
        if let Some((agent, filter)) = self.agent.take() {
            match agent.stream(View::MapCache, filter) {
                Ok(rows) => self.from_agent = Some(rows),
                Err(error) => return Some(Err(error)),
            }
        }
        let Some(row) = self.from_agent.as_mut()?.next() else {
            return self.contested.pop_first().map(|(_, row)| Ok(row));
        };
        Some(row.map(|mut row| {
            row.distance = self.distance;
            if let Some(contest) = self.contested.remove(&row.mapping.eid) {
                (row.best, row.why) = (contest.best, contest.why);
            }
            row
        }))
    }
}
