//! Each mode's place among a node's messages, calls and answers.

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

#[cfg(feature = "attested")]
impl Wired for rota_attested::Attested {
    variant!(Attested);

    fn result(outcome: Result<Self::Answer, Self::Failure>) -> Result<Answer, Failure> {
        outcome.map(Answer::Receipt).map_err(Failure::from)
    }
}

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
