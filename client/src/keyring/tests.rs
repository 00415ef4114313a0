use super::*;
use crate::kv::encryption::place;

const SECRET: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
const ID: &str = "296d1740";
/// "blue", for the key "colour" of the keyspace "default". Python's `cryptography` and `blake3` computed it.
const STORED: &str = "f5524501296d17403e225e3b185a36ae2c62f5f9eb74183b7ee194cd";

fn file() -> String {
    format!(
        "kind = \"encryption-keys\"\nformat = 1\ncurrent = \"{ID}\"\n\n[[keys]]\nid = \"{ID}\"\nsecret = \"{SECRET}\"\n"
    )
}

fn parse(text: impl AsRef<[u8]>) -> Result<Keyring, String> {
    Keyring::parse(text.as_ref(), "it").map_err(|error| error.to_string())
}

fn decrypt(
    keyring: &Keyring,
    (keyspace, key): (&str, &'static str),
    stored: &[u8],
) -> Result<Bytes, Flaw> {
    let stored = Bytes::copy_from_slice(stored);
    keyring.ciphers().decrypt(place(keyspace, &key.into()), stored).map(|(value, _)| value)
}

const COLOUR: (&str, &str) = ("default", "colour");

#[test]
fn the_formats_of_the_file_and_of_a_value_stay_as_they_are() {
    let keyring = parse(file()).unwrap();
    assert_eq!(keyring.to_toml().as_ref(), file());
    let stored = keyring.ciphers().current().encrypt(place("default", &"colour".into()), b"blue");
    assert_eq!(hex::encode(&stored), STORED);
    assert_eq!(decrypt(&keyring, COLOUR, &stored).unwrap(), "blue");
    let [below, above] = keyring.ciphers().current().bounds();
    assert!(below < stored && stored < above);
    assert!(!format!("{keyring:?}").contains(&SECRET[..16]));
}

#[test]
fn a_value_that_was_changed_cut_moved_or_never_encrypted_does_not_decrypt() {
    let (keyring, stored) = (parse(file()).unwrap(), hex::decode(STORED).unwrap());
    for bit in 0..8 * stored.len() {
        let mut changed = stored.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        let expected = match bit / 8 {
            0..4 => Flaw::NotEncrypted,
            4..8 => Flaw::UnknownKey(hex::encode(&changed[4..8])),
            _ => Flaw::Altered,
        };
        assert_eq!(decrypt(&keyring, COLOUR, &changed), Err(expected));
    }
    for length in 0..stored.len() {
        let expected = if length < 4 { Flaw::NotEncrypted } else { Flaw::Altered };
        assert_eq!(decrypt(&keyring, COLOUR, &stored[..length]), Err(expected));
    }
    for elsewhere in [("default", "colou"), ("other", "colour"), ("defaultc", "olour")] {
        assert_eq!(decrypt(&keyring, elsewhere, &stored), Err(Flaw::Altered));
    }
    assert_eq!(decrypt(&Keyring::generate(), COLOUR, &stored), Err(Flaw::UnknownKey(ID.into())));
}

#[test]
fn a_change_of_key_reaches_clones_and_an_unrelated_keyring_does_not() {
    let (keyring, stored) = (parse(file()).unwrap(), hex::decode(STORED).unwrap());
    let (clone, added) = (keyring.clone(), keyring.with_new_key().unwrap());
    let new = added.ids().pop().unwrap();
    assert_eq!((added.current(), added.without_old_keys().ids()), (ID.into(), added.ids()));
    assert!(keyring.replace(&Keyring::generate()).is_err());
    keyring.replace(&parse(added.promoted().to_toml().as_ref()).unwrap()).unwrap();
    assert_eq!(
        (clone.current(), decrypt(&clone, COLOUR, &stored)),
        (new.clone(), Ok("blue".into()))
    );
    assert!(keyring.replace(&parse(file()).unwrap()).is_err(), "an outdated copy was taken");
    keyring.replace(&keyring.without_old_keys()).unwrap();
    assert_eq!(clone.ids(), [new]);

    let grown = std::iter::successors(Some(keyring), |it| it.with_new_key().ok());
    let largest = grown.take(100).last().unwrap();
    assert_eq!(parse(largest.to_toml().as_ref()).unwrap().ids().len(), MAX_KEYS);
}

#[test]
fn a_key_file_reads_as_people_save_it_and_damage_is_named_without_the_secret() {
    let utf_16: Vec<u8> =
        format!("\u{feff}{}", file()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        file().replace('\n', " \r\n"),
        file().to_uppercase(),
        file().replace(SECRET, &format!(" {SECRET} ")),
    ];
    for saved in texts.map(String::into_bytes).into_iter().chain([utf_16]) {
        assert_eq!(parse(saved).unwrap().ids(), [ID]);
    }
    let entry = file().split_once("\n\n").unwrap().1.to_owned();
    for (damaged, cause) in [
        (file().replace("1e1f", "1e1e"), "does not match its id"),
        (file().replace("1e1f", "1e"), "64 hexadecimal digits"),
        (file().replacen(ID, "00000000", 1), "current key is not among"),
        (file() + &entry, "a key twice"),
        (file() + &entry.repeat(MAX_KEYS), "more than 16 keys"),
        (file().replace("format = 1", "format = 2"), "newer Rota"),
        (file().replace("encryption-keys", "profile"), "is a \"profile\" file"),
        (SECRET.into(), "not valid TOML"),
        (String::new(), "no `kind` line"),
    ] {
        let message = parse(damaged).unwrap_err();
        assert!(message.contains(cause) && !message.contains(&SECRET[..16]), "{message}");
    }
}
