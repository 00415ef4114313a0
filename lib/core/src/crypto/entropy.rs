//! The source of randomness. The driver supplies it, so that the simulator can replay a run from its seed.

/// Unpredictable bytes; in the simulator, seeded ones.
pub trait Entropy: Send {
    fn fill(&mut self, bytes: &mut [u8]);
}

impl dyn Entropy + '_ {
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    pub fn pick<'a, T>(&mut self, choices: &'a [T]) -> Option<&'a T> {
        choices.get(self.below(choices.len())?)
    }

    pub fn below(&mut self, end: usize) -> Option<usize> {
        u64::from_le_bytes(self.array()).checked_rem(end as u64).map(|number| number as usize)
    }
}
