//! A node's own requests to the committee: to join, to be replaced after losing its disk, and to
//! report a finished state transfer.
//!
//! The committee acknowledges none of them. The node works out from each Config what is still due,
//! and repeats that until a Config shows the effect. So a request survives a change of committee
//! and a restart.

use rota_core::{Config, Epoch, GroupId, Time};

use crate::epoch_state::{Operation, Request};
use crate::identity::Identity;
use crate::message::{EpochMessage, Message};
use crate::{Io, RESEND};

/// How many groups one report names, so that it fits a node's room in the mempool. A member of a
/// small domain may be in more handovers, and reports the rest as these settle.
const MAX_REPORTED: usize = 256;

/// Retransmits one operation to the current committee.
#[derive(Default)]
pub(crate) struct Applicant {
    /// The operation being repeated, and the epoch that it is signed for.
    last: Option<(Epoch, Operation)>,
    next_send: Time,
}

impl Applicant {
    /// Sends `due` to every seat: at once if the operation or the epoch is new, and then
    /// periodically.
    pub fn advance(&mut self, me: &Identity, config: &Config, due: Option<Operation>, io: &mut Io) {
        let due = due.map(|operation| (config.epoch(), operation));
        if due != self.last {
            (self.last, self.next_send) = (due, Time::ZERO);
        }
        if let Some((epoch, operation)) = &self.last
            && io.every(RESEND, &mut self.next_send)
        {
            let request = Request::sign(operation.clone(), &me.key, config).into_signed();
            let message = Message::InEpoch(*epoch, EpochMessage::Submit(Box::new(request)));
            io.broadcast(config.header().committee_keys(), message);
        }
    }
}

/// The operation that this node still needs the committee to execute, going by `config`. `held` are
/// the unsettled groups whose arcs this node holds in full.
pub(crate) fn due_operation(me: &Identity, config: &Config, held: &[GroupId]) -> Option<Operation> {
    let incarnation = me.incarnation;
    match config.member(me.key.public()).map(|member| member.contact.id.incarnation) {
        // [S8] The Config names a disk that this node no longer has.
        Some(old) if old != incarnation => Some(Operation::Replace { old, new: incarnation }),
        Some(_) if held.is_empty() => None,
        Some(_) => {
            let groups = held.iter().take(MAX_REPORTED).copied().collect();
            Some(Operation::Holds { incarnation, groups })
        }
        None => {
            let admission = me.admission.as_ref()?;
            config.standing_of(me.key.public(), admission).ok()?;
            Some(Operation::Join { admission: (**admission).clone(), incarnation })
        }
    }
}
