//! Carries what was learned over to the tables of a new configuration.

pub struct MappingWalk;
pub struct Renumbering;
