//! This node's tombstone [horizon](crate::grace) for each stretch of the ring.
//!
//! Horizons are durable and outlast groups, because the tombstones that were garbage collected by
//! them are gone for good. A replica that forgot its horizon would stop denying the values that
//! those had deleted.

use rota_core::{Disk, Span, Stamp, Table};

const KEY: &[u8] = b"horizons";

/// Spans that do not overlap, each with its horizon. Elsewhere the horizon is zero, which denies
/// nothing.
pub(super) struct Horizons(Vec<(Span, Stamp)>);

impl Horizons {
    pub fn load(disk: &Disk) -> Self {
        Self(disk.get(Table::Meta, KEY).unwrap_or_default())
    }

    /// The horizon that holds for all of `span`: the lowest in it.
    pub fn of(&self, span: Span) -> Stamp {
        let parts = self.0.iter().filter_map(|&(own, stamp)| Some((own.overlap(span)?, stamp)));
        let positions = |span: Span| u128::from(span.last - span.first) + 1;
        let is_covered =
            parts.clone().map(|(part, _)| positions(part)).sum::<u128>() == positions(span);
        parts.map(|(_, stamp)| stamp).min().filter(|_| is_covered).unwrap_or_default()
    }

    pub fn highest(&self) -> Stamp {
        self.0.iter().map(|&(_, stamp)| stamp).max().unwrap_or_default()
    }

    /// Raises the horizon in `spans`. A part that is already higher keeps its own.
    pub fn raise(&mut self, spans: Vec<Span>, to: Stamp, disk: &mut Disk) {
        let higher = self.0.iter().filter(|&&(_, stamp)| stamp > to).map(|&(span, _)| span);
        let lower = Span::gaps(higher.collect());
        let rising = spans.iter().flat_map(|span| lower.iter().filter_map(|&it| span.overlap(it)));
        let rising: Vec<_> = rising.collect();
        if to > Stamp::default() && !rising.is_empty() {
            self.cut(&rising);
            self.0.extend(rising.into_iter().map(|span| (span, to)));
            disk.put(Table::Meta, KEY, &self.0);
        }
    }

    /// Drops the horizons in `spans`. This must come before their records are deleted, or the node
    /// would deny every old value there if the spans came back to it.
    pub fn forget(&mut self, spans: &[Span], disk: &mut Disk) {
        if self.0.iter().any(|(own, _)| spans.iter().any(|&span| own.overlap(span).is_some())) {
            self.cut(spans);
            disk.put(Table::Meta, KEY, &self.0);
        }
    }

    /// Removes `spans` from the list, in memory only.
    fn cut(&mut self, spans: &[Span]) {
        let rest = Span::gaps(spans.to_vec());
        let left = |&(own, stamp): &(Span, Stamp)| {
            rest.iter().filter_map(move |&span| Some((own.overlap(span)?, stamp)))
        };
        self.0 = self.0.iter().flat_map(left).collect();
    }
}

#[cfg(test)]
mod tests {
    use rota_core::fixtures;

    use super::*;

    #[test]
    fn a_part_that_is_ahead_keeps_its_horizon_and_holds_the_rest_back_from_nothing() {
        let mut disk = fixtures::env(0).disk;
        let [left, right] = [0, 10].map(|first| Span { first, last: first + 9 });
        let mut horizons = Horizons::load(&disk);
        horizons.raise(vec![left], Stamp(7), &mut disk);
        horizons.raise(vec![Span { first: 0, last: 19 }], Stamp(5), &mut disk);
        assert_eq!([left, right].map(|span| Horizons::load(&disk).of(span)), [Stamp(7), Stamp(5)]);
    }
}
