//! What the commands that use a profile share.

use std::fmt::Display;

use rota_client::{Client, Profile};
use rota_core::Address;
use serde_json::{Value, json};

use super::{print_bytes, print_line};
use crate::cli::{Connection, DEV_PROFILE};
use crate::failure::{Failure, Result};
use crate::files;

impl Connection {
    pub fn client(&self, profile: &Profile) -> Result<Client> {
        self.client_via(profile, &[])
    }

    pub fn client_via(&self, profile: &Profile, proxies: &[Address]) -> Result<Client> {
        let mut profile = profile.clone();
        for seed in &self.seeds.addresses {
            profile = profile.with_seed(seed.as_str())?;
        }
        let client = match proxies {
            [] => Client::new(profile),
            _ => Client::via(profile, proxies.iter().map(Address::as_str)),
        };
        Ok(client?.with_timeout(self.timeout))
    }

    pub async fn with_client<T>(&self, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        self.with_client_via(&[], work).await
    }

    pub async fn with_client_via<T>(
        &self,
        proxies: &[Address],
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let client = self.client_via(&self.profile()?, proxies)?;
        let result = work(&client).await;
        client.close().await;
        match result {
            Err(Failure::Unavailable(message)) if self.profile.as_os_str() == DEV_PROFILE => {
                Err(Failure::Unavailable(format!("{message}. Is `rota dev` running?")))
            }
            other => other,
        }
    }

    pub fn profile(&self) -> Result<Profile> {
        if files::is_standard_stream(&self.profile) {
            return Ok(Profile::parse(&files::read_bytes(&self.profile)?)?);
        }
        if !self.profile.exists() {
            return Err(Failure::bad_input(format!(
                "there is no profile at {}; give one with --profile or ROTA_PROFILE, or \
                 start a cluster with `rota dev`",
                self.profile.display()
            )));
        }
        Ok(Profile::load(&self.profile)?)
    }

    pub fn print_value(&self, name: &str, value: &[u8]) -> Result {
        if !self.json {
            return print_bytes(value);
        }
        print_line(
            json!({ "name": name, "value": str::from_utf8(value).ok(), "value_hex": hex::encode(value) }),
        )
    }

    /// Empty `text` prints nothing.
    pub fn print(&self, text: impl Display, json: Value) -> Result {
        match text.to_string() {
            _ if self.json => print_line(json),
            text if text.is_empty() => Ok(()),
            text => print_line(text),
        }
    }
}
