//! Who gives routes: four sources of the forwarder's own, and the programs on the channel.

use xtr_model::channel::Hello;
use xtr_model::views::MappingSource;

use crate::tables::TableError;

/// Those on the channel, with any that have left and whose mappings are still here.
pub const MAX_OWNERS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OwnerId(pub(super) u8);

impl OwnerId {
    /// The subnets of this node's own segments.
    pub const CONNECTED: Self = Self(0);
    pub const STATIC: Self = Self(1);
    /// Routes imported from a VRF's `kernel-table`.
    pub const KERNEL: Self = Self(2);
    pub const LEARNED: Self = Self(3);
    /// The first of those on the channel.
    pub const LISP: Self = Self(4);

    pub fn is_on_channel(self) -> bool {
        self >= Self::LISP
    }

    pub fn bit(self) -> u64 {
        1 << self.0
    }

    pub fn source(self) -> MappingSource {
        match self {
            Self::LEARNED => MappingSource::Learned,
            _ if self.is_on_channel() => MappingSource::Resolved,
            _ => MappingSource::Static,
        }
    }
}

impl From<MappingSource> for OwnerId {
    fn from(source: MappingSource) -> Self {
        match source {
            MappingSource::Static => Self::STATIC,
            MappingSource::Learned => Self::LEARNED,
            MappingSource::Resolved => Self::LISP,
        }
    }
}

pub struct Owner {
    pub id: OwnerId,
    pub name: String,
    /// The lowest wins.
    pub distance: u32,
    pub is_connected: bool,
    /// Those that lost too.
    pub mappings: usize,
}

/// By id.
pub struct Owners(Vec<Owner>);

impl Default for Owners {
    fn default() -> Self {
        let first = [
            ("connected", 0),
            ("static", 1),
            ("kernel", 20),
            ("learned", 200),
            (Hello::LISP, Hello::DEFAULT_DISTANCE),
        ];
        Self((0..).zip(first).map(|(id, (name, it))| Owner::new(OwnerId(id), name, it)).collect())
    }
}

impl Owner {
    fn new(id: OwnerId, name: &str, distance: u32) -> Self {
        Self { id, name: name.to_owned(), distance, is_connected: false, mappings: 0 }
    }
}

impl Owners {
    pub fn get(&self, id: OwnerId) -> &Owner {
        &self.0[usize::from(id.0)]
    }

    pub(in crate::tables) fn get_mut(&mut self, id: OwnerId) -> &mut Owner {
        &mut self.0[usize::from(id.0)]
    }

    pub fn on_channel(&self) -> impl Iterator<Item = &Owner> {
        self.0.iter().filter(|owner| owner.id.is_on_channel())
    }

    /// The owner with this name, which may take the id of one that has left nothing. Also says
    /// whether it is new.
    pub(in crate::tables) fn admit(&mut self, name: &str) -> Result<(OwnerId, bool), TableError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if !(1..=32).contains(&name.len()) || !name.bytes().all(is_plain) {
            return Err(TableError::BadOwnerName);
        }
        match self.0.iter().find(|owner| owner.name == name) {
            Some(own) if !own.id.is_on_channel() => Err(TableError::ReservedOwner(name.to_owned())),
            Some(known) if known.is_connected => Err(TableError::OwnerIsConnected(name.to_owned())),
            Some(known) => Ok((known.id, false)),
            None if self.on_channel().count() < MAX_OWNERS => {
                let id = OwnerId(self.0.len() as u8);
                self.0.push(Owner::new(id, name, Hello::DEFAULT_DISTANCE));
                Ok((id, true))
            }
            None => {
                let is_gone =
                    |it: &&mut Owner| it.id > OwnerId::LISP && !it.is_connected && it.mappings == 0;
                let gone = self.0.iter_mut().find(is_gone).ok_or(TableError::TooManyOwners)?;
                name.clone_into(&mut gone.name);
                Ok((gone.id, true))
            }
        }
    }
}
