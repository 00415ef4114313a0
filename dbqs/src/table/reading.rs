//! Makes one row of the members' copies, when their digests have differed.

use rota_core::{Digest, PublicKey, Stamp};

use super::Row;
use crate::Record;
use crate::client::Context;
use crate::grace::{self, Answers, Testimony, Verdict};

#[derive(Default)]
pub(crate) struct Reading(Vec<(PublicKey, Testimony)>);

pub(super) struct Resolved {
    pub row: Option<Row>,
    /// The part of it that some of the members lack, and one that has some of that.
    pub repair: Option<(Row, PublicKey)>,
}

fn copy((_, testimony): &(PublicKey, Testimony)) -> Option<&Row> {
    let Some(Record::Row(row)) = &testimony.held else { return None };
    Some(row)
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
            self.0.push((from, Testimony { held: copy.map(Record::Row), horizon }));
        }
    }

    /// `None` until `needed` have answered with nothing forged, and enough to tell what is dead.
    pub(super) fn resolve(&mut self, needed: usize, context: Context) -> Option<Resolved> {
        let Context { group, checker, config, date, .. } = context;
        if self.0.len() < needed {
            return None;
        }
        // A cell that all have is one that an honest member has checked.
        let is_honest = |answer| {
            let news = copy(answer).and_then(|row| row.apart_from(self.0.iter().map(copy)));
            news.is_none_or(|news| checker.is_genuine(&news, config))
        };
        let mut verdicts = self.0.iter().map(is_honest).collect::<Vec<_>>().into_iter();
        self.0.retain(|_| verdicts.next() == Some(true));
        if self.0.len() < needed {
            return None;
        }
        let heard = self.0.iter().map(|(_, testimony)| testimony);
        let copies = heard.clone().flat_map(|testimony| &testimony.held);
        let answers = Answers { heard: heard.collect(), quorums: group.quorums() };
        let Verdict::Live(live) = grace::judge(copies, &[answers], (config, date)) else {
            return None;
        };
        let row = live.and_then(Record::into_row);
        let news = row.as_ref().and_then(|row| row.news_to(self.0.iter().map(copy)));
        let lacking = |answer: &_| Some(news.as_ref()?.news_to([copy(answer)].into_iter())?.size());
        let supplier = self.0.iter().min_by_key(|answer| lacking(answer)).map(|&(from, _)| from);
        Some(Resolved { row, repair: news.zip(supplier) })
    }
}
