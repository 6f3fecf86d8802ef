//! Where keys come from: files, the environment, or a prompt. Never the command line, which other
//! users of a machine can read.

use crate::keys::{Key, Keyring};
use anyhow::{Context, Error, Result, bail};
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

const PASSPHRASE_VARIABLE: &str = "IPPMSPEC_PASSPHRASE";

#[derive(clap::Args)]
#[command(next_help_heading = "Keys")]
pub struct KeyOptions {
    /// A key file of perfSONAR, BWCTL, OB-UDPST or stamp-suite, or a key table; may be repeated
    #[arg(long, value_name = "FILE")]
    keys: Vec<PathBuf>,
    /// The key to use. If no file has it, its passphrase is taken from IPPMSPEC_PASSPHRASE or asked for
    #[arg(long, value_name = "NAME", env = "IPPMSPEC_KEY_ID")]
    key_id: Option<String>,
}

impl KeyOptions {
    /// Every key that was given.
    pub fn all(&self) -> Result<Keyring> {
        let mut keys = Keyring::default();
        self.keys.iter().try_for_each(|path| keys.load(path))?;
        let passphrase = std::env::var_os(PASSPHRASE_VARIABLE).filter(|value| !value.is_empty());
        match (&self.key_id, passphrase) {
            (Some(id), _) if keys.named(id.as_bytes()).next().is_some() => {}
            (Some(id), Some(passphrase)) => {
                keys.add(Key::new(id, passphrase.into_vec()).context(PASSPHRASE_VARIABLE)?)
            }
            (Some(id), None) if !keys.is_empty() => {
                bail!("the key files have no key id `{id}`; they have {}", keys.ids())
            }
            (Some(id), None) if std::io::stdin().is_terminal() => {
                let typed = rpassword::prompt_password(format!("Passphrase for {id}: "))
                    .context("cannot read the passphrase")?;
                keys.add(Key::new(id, typed.into_bytes())?);
            }
            (Some(id), None) => bail!(
                "there is no passphrase for `{id}`; give --keys FILE, or set {PASSPHRASE_VARIABLE}"
            ),
            (None, Some(_)) if keys.is_empty() => {
                bail!("{PASSPHRASE_VARIABLE} is set, but no key id is; give --key-id NAME")
            }
            (None, _) => {}
        }
        Ok(keys)
    }

    /// The key that a client is to show, if any was given.
    pub fn one(&self) -> Result<Option<Key>> {
        let (keys, now) = (self.all()?, crate::live::wall_time());
        Ok(keys.choose(self.key_id.as_deref(), now).map_err(Error::msg)?.cloned())
    }
}
