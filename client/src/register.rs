//! Mobile registers: small values with one writer, which outlast an attacker who takes every server in turn.

use bytes::Bytes;
use rota_core::Refusal;
use rota_node::modes::registers::{
    self, MAX_NAME_BYTES, MAX_PER_WRITER, MAX_REGISTERS, MAX_VALUE_BYTES,
};
use rota_node::{Answer, Call, Failure};

use crate::{Client, Error, PublicKey};

fn checked(name: &str) -> Result<String, Error> {
    match name.len() {
        1..=MAX_NAME_BYTES => Ok(name.into()),
        _ => Err(Error::invalid(format!(
            "a register's name must have from 1 to {MAX_NAME_BYTES} bytes"
        ))),
    }
}

impl Client {
    /// Sets this client's register of that name to a value of up to 1 KiB. Only one process may write it at a time.
    ///
    /// Registers assume that messages take at most `mobile_delay`, and that clocks agree. A call is made once,
    /// and fails if too few servers answer in that time. The setting `mobile_model` turns them on.
    pub async fn write_register(&self, name: &str, value: impl Into<Bytes>) -> Result<(), Error> {
        let value = value.into();
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::invalid(format!(
                "the value is too large: a register holds at most {MAX_VALUE_BYTES} bytes"
            )));
        }
        self.on_register(registers::Call::Write(self.public_key().0, checked(name)?, value))
            .await
            .map(drop)
    }

    /// The value of the last write that has completed, or of one that is under way; `None` if there
    /// never was one. See [`Client::write_register`] for what that assumes.
    pub async fn read_register(
        &self,
        writer: PublicKey,
        name: &str,
    ) -> Result<Option<Bytes>, Error> {
        self.on_register(registers::Call::Read(writer.0, checked(name)?)).await
    }

    async fn on_register(&self, call: registers::Call) -> Result<Option<Bytes>, Error> {
        match self.try_call(Call::Registers(call), 0).await? {
            Ok(Answer::Value(value)) => Ok(value),
            Ok(_) => unreachable!("a register has a value"),
            Err(Failure::Off) => Err(Error::Off(
                "registers are off; the authority turns them on with mobile_model=cam or cum"
                    .into(),
            )),
            Err(Failure::Refused(Refusal::PastLimit)) => Err(Error::invalid(format!(
                "a writer has at most {MAX_PER_WRITER} registers, and a cluster \
                 {MAX_REGISTERS}; write one that is there already"
            ))),
            Err(failure) => Err(Error::from_failure(failure)),
        }
    }
}
