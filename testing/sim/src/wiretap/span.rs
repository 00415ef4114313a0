//! Linear forms in unknowns, and whether one follows from others.
//!
//! The unknowns stand for secret scalars, and are never given values. The forms' coefficients come from
//! small numbers of seats, so they are taken modulo a prime that fits a word in place of the curve's order.

use std::collections::BTreeMap;

const PRIME: u64 = (1 << 61) - 1;

pub(super) fn multiply(a: u64, b: u64) -> u64 {
    (u128::from(a) * u128::from(b) % u128::from(PRIME)) as u64
}

pub(super) fn subtract(a: u64, b: u64) -> u64 {
    (a + PRIME - b) % PRIME
}

/// By Fermat's little theorem.
pub(super) fn divide(a: u64, b: u64) -> u64 {
    let inverse = (0..61).rev().fold(1, |power, bit| {
        multiply(multiply(power, power), if (PRIME - 2) >> bit & 1 == 1 { b } else { 1 })
    });
    multiply(a, inverse)
}

/// A sum of unknowns, each with a coefficient that is not zero.
#[derive(Clone)]
pub(super) struct Form<U>(BTreeMap<U, u64>);

impl<U: Ord + Copy> Form<U> {
    pub fn of(unknown: U) -> Self {
        Self([(unknown, 1)].into())
    }

    pub fn sum<'a>(terms: impl IntoIterator<Item = (u64, &'a Self)>) -> Self
    where
        U: 'a,
    {
        let mut sum = Self(BTreeMap::new());
        terms.into_iter().for_each(|(factor, form)| sum.add(factor, form));
        sum
    }

    fn add(&mut self, factor: u64, other: &Self) {
        for (&unknown, &coefficient) in &other.0 {
            let own = self.0.entry(unknown).or_default();
            *own = (*own + multiply(factor, coefficient)) % PRIME;
        }
        self.0.retain(|_, coefficient| *coefficient != 0);
    }
}

/// All that follows from some forms, kept by Gaussian elimination: one form for each highest unknown.
pub(super) struct Span<U>(BTreeMap<U, Form<U>>);

impl<U: Ord + Copy> Span<U> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// What is left of `form` after taking away all that is known, with its highest unknown.
    fn reduce(&self, mut form: Form<U>) -> Option<(U, Form<U>)> {
        loop {
            let (&highest, &coefficient) = form.0.last_key_value()?;
            let Some(known) = self.0.get(&highest) else { return Some((highest, form)) };
            form.add(subtract(0, divide(coefficient, known.0[&highest])), known);
        }
    }

    pub fn insert(&mut self, form: Form<U>) {
        let news = self.reduce(form);
        self.0.extend(news);
    }

    pub fn contains(&self, form: Form<U>) -> bool {
        self.reduce(form).is_none()
    }
}
