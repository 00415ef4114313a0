//! Makes one row of the members' copies, when their digests have differed.

use rota_core::{Config, Digest, PublicKey, Quorums, Stamp};

use super::Row;
use crate::Item;
use crate::grace::{self, Testimony, Verdict};
use crate::item::Checker;

#[derive(Default)]
pub(crate) struct Reading(Vec<(PublicKey, Option<Row>, Testimony)>);

pub(super) struct Resolved {
    pub row: Option<Row>,
    /// The part of it that some of the members lack, and one that has some of that.
    pub repair: Option<(Row, PublicKey)>,
}

impl Reading {
    pub(super) fn add(
        &mut self,
        from: PublicKey,
        key: Digest,
        copy: Option<Box<Row>>,
        horizon: Stamp,
    ) {
        if copy.as_ref().is_none_or(|row| row.name().key() == key && row.is_well_formed()) {
            let item = copy.map(Item::Row);
            let testimony = Testimony::new(horizon, item.as_ref());
            self.0.push((from, item.and_then(Item::into_row), testimony));
        }
    }

    fn copies(&self) -> impl Iterator<Item = Option<&Row>> + Clone {
        self.0.iter().map(|(_, row, _)| row.as_ref())
    }

    /// `None` until `needed` have answered with nothing forged, and enough to tell what is dead.
    pub(super) fn resolve(
        &mut self,
        needed: usize,
        quorums: Quorums,
        floor: Stamp,
        checker: &mut Checker,
        config: &Config,
    ) -> Option<Resolved> {
        if self.0.len() < needed {
            return None;
        }
        // A cell that all have is one that an honest member has checked.
        let is_honest = |copy: Option<&Row>| {
            let news = copy.and_then(|row| row.news_to(self.copies()));
            news.is_none_or(|news| checker.is_genuine(&news, config))
        };
        let mut verdicts = self.copies().map(is_honest).collect::<Vec<_>>().into_iter();
        self.0.retain(|_| verdicts.next() == Some(true));
        if self.0.len() < needed {
            return None;
        }
        let merged = self
            .copies()
            .flatten()
            .map(|row| Item::Row(Box::new(row.clone())))
            .reduce(Item::merged);
        let heard: Vec<_> = self.0.iter().map(|(_, _, testimony)| testimony).collect();
        let Verdict::Live(live) = grace::judge(merged, &heard, quorums, floor) else { return None };
        let row = live.and_then(Item::into_row);
        let news = row.as_ref().and_then(|row| row.news_to(self.copies()));
        let lacking = |(_, copy, _): &&(_, Option<Row>, _)| {
            news.as_ref()
                .and_then(|news| news.news_to([copy.as_ref()].into_iter()))
                .map(|left| left.size())
        };
        let supplier = self.0.iter().min_by_key(lacking).map(|&(from, ..)| from);
        let repair = news.zip(supplier);
        Some(Resolved { row, repair })
    }
}
