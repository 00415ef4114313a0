//! What the authority signs. The authority is an offline key, or k of n such keys: it decides who may
//! be a member or a client and what the settings are, and the committee carries that out.

pub(crate) mod certificate;
pub(crate) mod proof;
pub(crate) mod scope;
pub(crate) mod settings;
pub(crate) mod signers;
pub(crate) mod signing;
