//! The first phase of an object's read: finds the highest version among a quorum's replies that is
//! genuine and has not been deleted.
//!
//! Objects are signed, so one member's copy is enough to believe a version. Two quorums share an
//! honest member, so the highest version is at least that of the last completed write. [`grace`]
//! decides whether an old version is one whose tombstone has been garbage collected.

use rota_core::{PublicKey, Stamp};

use super::context::Context;
use crate::Record;
use crate::grace::{self, Answers, Testimony, Verdict};

/// What each member has replied so far, less the replies that were found forged.
#[derive(Default)]
pub(super) struct ObjectRead(Vec<(PublicKey, Testimony)>);

/// What the replies so far say of the object.
pub(super) enum Conclusion {
    /// More members have to be heard.
    Open,
    /// No member has a version that is genuine and live.
    Absent,
    /// A quorum already holds this version, so the read needs no second phase.
    Unanimous(Record),
    /// Some members lack this version, which `supplier` gave.
    NeedsWriteBack { object: Record, supplier: PublicKey },
}

impl ObjectRead {
    pub fn add(&mut self, from: PublicKey, object: Option<Record>, horizon: Stamp) {
        self.0.push((from, Testimony { held: object, horizon }));
    }

    /// Judges the replies so far. Versions are tried from the highest down, so the signatures of a
    /// lower one are checked only if all above it are forged or dead.
    pub fn conclude(&mut self, context: Context) -> Conclusion {
        let Context { key, group, checker, config, date, .. } = context;
        let version =
            |(_, testimony): &(_, Testimony)| testimony.held.as_ref().and_then(Record::version);
        let mut lowest_dead = None;
        while self.0.len() >= group.quorums().quorum() {
            let is_untried = |answer: &_| lowest_dead.is_none() || version(answer) < lowest_dead;
            let untried = self.0.iter().enumerate().filter(|(_, answer)| is_untried(answer));
            let Some((at, &(supplier, Testimony { held: Some(ref highest), .. }))) =
                untried.max_by_key(|(_, answer)| version(answer))
            else {
                return Conclusion::Absent;
            };
            let Some(object) = checker.check(highest.clone(), config).filter(|it| it.key() == key)
            else {
                // A forged reply does not count towards the quorum, so another may be needed.
                self.0.swap_remove(at);
                continue;
            };
            let object = object.into_record();
            let heard = self.0.iter().map(|(_, testimony)| testimony).collect();
            let answers = Answers { heard, quorums: group.quorums() };
            match grace::judge([&object].into_iter(), &[answers], config, date) {
                Verdict::Open => return Conclusion::Open,
                // [S25] This version is dead, which says nothing of lower ones. A faulty writer can
                // sign an old stamp for a new epoch, and so make a dead version that outranks a
                // live one.
                Verdict::Live(None) => lowest_dead = object.version(),
                Verdict::Live(Some(object)) => {
                    return if self.0.iter().all(|it| version(it) == object.version()) {
                        Conclusion::Unanimous(object)
                    } else {
                        Conclusion::NeedsWriteBack { object, supplier }
                    };
                }
            }
        }
        Conclusion::Open
    }
}
