//! The modes' messages, and how each mode wants its own handled.

use rota_core::Epoch;
use rota_mode::Mode;

use super::Message;

/// The message of a mode that this build leaves out. It keeps the mode's number on the wire, and never decodes.
#[cfg(not(all(feature = "attested", feature = "registers")))]
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum LeftOut {}

#[cfg(feature = "attested")]
pub type AttestedMessage = <rota_attested::Attested as Mode>::Message;
#[cfg(not(feature = "attested"))]
pub type AttestedMessage = LeftOut;

#[cfg(feature = "registers")]
pub type RegistersMessage = <rota_registers::Registers as Mode>::Message;
#[cfg(not(feature = "registers"))]
pub type RegistersMessage = LeftOut;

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
