//! What the authority signs. The authority is the operator's offline key: it decides who may be a
//! member or a client and what the settings are, and the committee carries that out.

pub(crate) mod certificate;
pub(crate) mod scope;
pub(crate) mod settings;
