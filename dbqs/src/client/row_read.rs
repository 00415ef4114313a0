//! The full read of a row: merges the members' copies column by column, and works out the read
//! repair.
//!
//! It runs when a digest read has failed, and for backups.

use rota_core::{Digest, PublicKey, Stamp};

use super::context::Context;
use crate::Record;
use crate::grace::{self, Answers, Testimony, Verdict};
use crate::table::Row;

/// What each member has replied so far, less the replies that were found forged.
#[derive(Default)]
pub(super) struct RowRead(Vec<(PublicKey, Testimony)>);

/// The result of a full read.
pub(super) struct Resolved {
    /// The latest live cell of each column; `None` if there is none.
    pub row: Option<Row>,
    /// `None` if every member that answered has all of `row`.
    pub repair: Option<Repair>,
}

/// The read repair that a read owes before it returns.
pub(super) struct Repair {
    /// The cells that some member lacks.
    pub missing: Row,
    /// The member that lacks the least of them.
    pub supplier: PublicKey,
}

/// The row in a member's reply, if it has one.
fn copy((_, testimony): &(PublicKey, Testimony)) -> Option<&Row> {
    let Some(Record::Row(row)) = &testimony.held else { return None };
    Some(row)
}

impl RowRead {
    /// Notes a member's reply, unless its copy is malformed or of another row.
    pub fn add(&mut self, from: PublicKey, key: Digest, copy: Option<Box<Row>>, horizon: Stamp) {
        if copy.as_ref().is_none_or(|row| row.name().key() == key && row.is_well_formed()) {
            self.0.push((from, Testimony { held: copy.map(Record::Row), horizon }));
        }
    }

    /// Merges the copies. Returns `None` until `needed` members have answered with nothing forged,
    /// and enough of them to tell which cells are dead.
    pub fn resolve(&mut self, needed: usize, context: Context) -> Option<Resolved> {
        let Context { group, checker, config, date, .. } = context;
        if self.0.len() < needed {
            return None;
        }
        // Signatures are checked only on the cells in which the copies differ. At least f+1 have
        // answered, so a cell that all have is one that an honest member checked when it stored it.
        let is_honest = |answer| {
            let cells = copy(answer).and_then(|row| row.not_common_to(self.0.iter().map(copy)));
            cells.is_none_or(|cells| checker.is_genuine(&cells, config))
        };
        let mut verdicts = self.0.iter().map(is_honest).collect::<Vec<_>>().into_iter();
        self.0.retain(|_| verdicts.next() == Some(true));
        if self.0.len() < needed {
            return None;
        }
        let heard = self.0.iter().map(|(_, testimony)| testimony);
        let copies = heard.clone().flat_map(|testimony| &testimony.held);
        let answers = Answers { heard: heard.collect(), quorums: group.quorums() };
        let Verdict::Live(live) = grace::judge(copies, &[answers], config, date) else {
            return None;
        };
        let row = live.and_then(Record::into_row);
        let missing = row.as_ref().and_then(|row| row.missing_from(self.0.iter().map(copy)));
        let lacking =
            |answer: &_| Some(missing.as_ref()?.missing_from([copy(answer)].into_iter())?.size());
        let supplier = self.0.iter().min_by_key(|answer| lacking(answer)).map(|&(from, _)| from);
        let repair = missing.zip(supplier).map(|(missing, supplier)| Repair { missing, supplier });
        Some(Resolved { row, repair })
    }
}
