//! The numbers of interfaces, ports and tables. Each keeps its number for as long as it is
//! configured, so a reload leaves the tables, the counters and packets in flight as they are.

use std::hash::Hash;

use ahash::{AHashMap, AHashSet};

macro_rules! id_type {
    ($($(#[$meta:meta])* $name:ident),*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u16);

        impl $name {
            #[inline(always)]
            pub fn index(self) -> usize {
                self.0.into()
            }
        }
    )*};
}
id_type!(
    /// At the start: the underlay interfaces in the order of the configuration, then the tenant ones.
    InterfaceId,
    /// A `[[port]]` entry; at the start, its place in the configuration.
    PortId,
    /// An address space. At the start each segment has one for its MACs and bindings, then each VRF.
    TableId
);

/// Gives numbers to names.
#[derive(Clone)]
pub(super) struct Numbering<Name> {
    numbers: AHashMap<Name, u16>,
    /// It goes round, so that a number that is given up rests for as long as it can.
    next: usize,
    limit: usize,
}

impl<Name: Hash + Eq> Numbering<Name> {
    pub fn new(limit: usize) -> Self {
        Self { numbers: AHashMap::new(), next: 0, limit }
    }

    /// A numbering of `names` that keeps the numbers that this one has given, and reuses none of
    /// the others. `None` if there are too few left.
    pub fn successor(&self, names: impl Iterator<Item = Name>) -> Option<Self> {
        let taken: AHashSet<u16> = self.numbers.values().copied().collect();
        let mut free = (self.next..self.limit).chain(0..self.next).map(|number| number as u16);
        let mut new = Self { numbers: AHashMap::new(), ..*self };
        for name in names {
            let number = match self.numbers.get(&name).or(new.numbers.get(&name)) {
                Some(&known) => known,
                None => {
                    free.find(|it| !taken.contains(it)).inspect(|&it| new.next = it as usize + 1)?
                }
            };
            new.numbers.insert(name, number);
        }
        Some(new)
    }

    /// The name must be one of this numbering's.
    pub fn of(&self, name: &Name) -> u16 {
        self.numbers[name]
    }
}

/// Items by their numbers, which may have gaps. They are listed in the order in which they came.
pub struct ById<Item> {
    items: Vec<Option<Item>>,
    order: Vec<u16>,
}

impl<Item> Default for ById<Item> {
    fn default() -> Self {
        Self { items: Vec::new(), order: Vec::new() }
    }
}

impl<Item> ById<Item> {
    #[inline(always)]
    pub(super) fn get(&self, number: u16) -> Option<&Item> {
        self.items.get(usize::from(number))?.as_ref()
    }

    pub(super) fn get_mut(&mut self, number: u16) -> Option<&mut Item> {
        self.items.get_mut(usize::from(number))?.as_mut()
    }

    pub(super) fn get_or_add(&mut self, number: u16, make: impl FnOnce() -> Item) -> &mut Item {
        self.items.resize_with(self.items.len().max(usize::from(number) + 1), || None);
        self.items[usize::from(number)].get_or_insert_with(|| {
            self.order.push(number);
            make()
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Item> + Clone {
        self.order.iter().filter_map(|&number| self.get(number))
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_number_and_a_freed_number_is_the_last_to_be_used_again() {
        let mut numbering = Numbering::new(4);
        for (names, numbers) in
            [("ab", &[0, 1][..]), ("cbc", &[2, 1, 2]), ("dc", &[3, 2]), ("aec", &[0, 1, 2])]
        {
            numbering = numbering.successor(names.chars()).unwrap();
            assert_eq!(Vec::from_iter(names.chars().map(|name| numbering.of(&name))), numbers);
        }
        assert!(numbering.successor("xy".chars()).is_none());
    }
}
