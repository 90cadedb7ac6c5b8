//! Some of a batch's lookups, by their numbers.

/// It is filled by counting, not branching: which ones are chosen is random.
#[derive(Clone, Copy)]
pub struct Selection {
    numbers: [u8; Self::CAPACITY],
    len: usize,
}

impl Selection {
    pub const CAPACITY: usize = 1 << u8::BITS;
    pub const EMPTY: Self = Self { numbers: [0; _], len: 0 };

    /// The numbers of the choices that are true.
    #[inline(always)]
    pub fn of(choices: impl Iterator<Item = bool>) -> Self {
        let mut selection = Self::EMPTY;
        for (number, is_chosen) in choices.enumerate() {
            selection.push_if(number, is_chosen);
        }
        selection
    }

    #[inline(always)]
    pub fn push_if(&mut self, number: usize, condition: bool) {
        self.numbers[self.len % Self::CAPACITY] = number as u8;
        self.len += usize::from(condition);
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.numbers[..self.len].iter().map(|&number| number.into())
    }

    #[inline(always)]
    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        for at in 0..std::mem::take(&mut self.len) {
            let number = self.numbers[at % Self::CAPACITY].into();
            self.push_if(number, keep(number));
        }
    }
}
