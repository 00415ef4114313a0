//! What a node asks of the committee on its own behalf, again and again until a Config shows it.

use rota_core::{Config, Epoch, GroupId, Time};

use crate::epoch_state::{Operation, Request};
use crate::membership::Identity;
use crate::message::{EpochMessage, Message};
use crate::{Io, RESEND};

#[derive(Default)]
pub(crate) struct Applicant {
    last: Option<(Epoch, Operation)>,
    next_send: Time,
}

impl Applicant {
    pub fn advance(
        &mut self,
        me: &Identity,
        config: &Config,
        wish: Option<Operation>,
        io: &mut Io,
    ) {
        let wish = wish.map(|operation| (config.epoch(), operation));
        if wish != self.last {
            (self.last, self.next_send) = (wish, Time::ZERO);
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

/// `held` are the unsettled groups whose arcs this node holds in full.
pub(crate) fn wish(me: &Identity, config: &Config, held: &[GroupId]) -> Option<Operation> {
    let incarnation = me.incarnation;
    match config.member(me.key.public()).map(|member| member.contact.id.incarnation) {
        Some(old) if old != incarnation => Some(Operation::Replace { old, new: incarnation }),
        Some(_) if held.is_empty() => None,
        Some(_) => Some(Operation::Holds { incarnation, groups: held.to_vec() }),
        None => {
            let admission = me.admission.as_ref()?;
            config.standing_of(me.key.public(), admission).ok()?;
            Some(Operation::Join { admission: (**admission).clone(), incarnation })
        }
    }
}
