//! A few calls in each mode that this build has, which together make it send every kind of its messages.

use rota_core::PublicKey;
use rota_node::Call;

use super::bytes;

/// To be made in order, by an admin with the key `admin`, in a cluster that has every mode on.
pub fn tour(
    #[cfg_attr(not(feature = "registers"), expect(unused_variables))] admin: PublicKey,
) -> Vec<Call> {
    let mut calls = Vec::new();
    #[cfg(feature = "attested")]
    {
        use rota_node::modes::attested::Call::{Degrade, Get, Put};
        let name = || super::attested::name(0);
        let own =
            [Put(name(), bytes(1)), Degrade("why".into()), Put(name(), bytes(2)), Get(name())];
        calls.extend(own.map(Call::Attested));
    }
    #[cfg(feature = "registers")]
    {
        use rota_node::modes::registers::Call::{Read, Write};
        let name = || "register".into();
        calls.extend([Write(admin, name(), bytes(1)), Read(admin, name())].map(Call::Registers));
    }
    calls
}
