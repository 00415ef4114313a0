//! Each mode's place among a node's messages, calls and answers.

use rota_core::Epoch;
use rota_mode::Mode;

use crate::{Answer, Call, Failure, Message};

/// Turns a mode's own types into the node's, and back.
pub(super) trait Wired: Mode {
    fn wrap(message: Self::Message) -> Message;

    /// Takes the message out of `slot` if it is this mode's.
    fn take_message(slot: &mut Option<Message>) -> Option<Self::Message>;

    /// Takes the call out of `slot` if it is this mode's.
    fn take_call(slot: &mut Option<Call>) -> Option<Self::Call>;

    fn result(outcome: Result<Self::Answer, Self::Failure>) -> Result<Answer, Failure>;
}

/// The three functions of [`Wired`] that differ only in the variant's name.
macro_rules! variant {
    ($name:ident) => {
        fn wrap(message: Self::Message) -> Message {
            Message::$name(message)
        }

        fn take_message(slot: &mut Option<Message>) -> Option<Self::Message> {
            let Message::$name(own) = slot.take_if(|it| matches!(it, Message::$name(_)))? else {
                return None;
            };
            Some(own)
        }

        fn take_call(slot: &mut Option<Call>) -> Option<Self::Call> {
            let Call::$name(own) = slot.take_if(|it| matches!(it, Call::$name(_)))? else {
                return None;
            };
            Some(own)
        }
    };
}

/// The message of a mode that this build leaves out. It keeps the mode's number on the wire, and never decodes.
#[cfg(not(all(feature = "attested", feature = "registers")))]
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum LeftOut {}

#[cfg(feature = "attested")]
pub type AttestedMessage = <rota_attested::Attested as Mode>::Message;
#[cfg(not(feature = "attested"))]
pub type AttestedMessage = LeftOut;

#[cfg(feature = "attested")]
impl Wired for rota_attested::Attested {
    variant!(Attested);

    fn result(outcome: Result<Self::Answer, Self::Failure>) -> Result<Answer, Failure> {
        outcome.map(Answer::Receipt).map_err(Failure::from)
    }
}

#[cfg(feature = "registers")]
pub type RegistersMessage = <rota_registers::Registers as Mode>::Message;
#[cfg(not(feature = "registers"))]
pub type RegistersMessage = LeftOut;

#[cfg(feature = "registers")]
impl Wired for rota_registers::Registers {
    variant!(Registers);

    fn result(outcome: Result<Self::Answer, Self::Failure>) -> Result<Answer, Failure> {
        outcome.map(Answer::Value).map_err(|failure| match failure {
            rota_registers::Failure::Refused(reason) => Failure::Refused(reason),
            rota_registers::Failure::Unconfirmed { is_write } => Failure::Unconfirmed { is_write },
        })
    }
}

/// What a mode asks of the node for one of its messages. [`Mode`] explains each field.
pub(crate) struct Handling {
    pub is_urgent: bool,
    pub rests_on_the_disk: bool,
    pub epoch_needed: Epoch,
}

impl Handling {
    fn of<M: Mode>(message: &M::Message) -> Self {
        Self {
            is_urgent: M::IS_URGENT,
            rests_on_the_disk: M::RESTS_ON_THE_DISK,
            epoch_needed: M::epoch_needed(message),
        }
    }
}

/// `None` if the message is no mode's.
pub(crate) fn handling(message: &Message) -> Option<Handling> {
    match message {
        #[cfg(feature = "attested")]
        Message::Attested(message) => Some(Handling::of::<rota_attested::Attested>(message)),
        #[cfg(feature = "registers")]
        Message::Registers(message) => Some(Handling::of::<rota_registers::Registers>(message)),
        _ => None,
    }
}
