//! What the offline authority signs: the genesis, certificates and settings.

pub(crate) mod certificate;
pub(crate) mod genesis;
pub(crate) mod settings;
