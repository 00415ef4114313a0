//! The encoding of a header, as release 1 has fixed it.
//!
//! \[S31\] At version 1 it is byte for byte release 1's, since the service signatures rest on it.
//! Nothing here may change: whatever is new goes into an extension.
//!
//! Release 1's clients have to read the headers of later versions too, and check the service key's
//! signature over their own encoding of what they have read. So a header's extensions lie where
//! release 1 keeps every byte and its clients look at none: in the *carrier*, one more dealer of
//! the committee's sharing, with a seat that no committee has. One signature and one lease then
//! serve both kinds of client, and nobody can strip the extensions to pass a header off as an
//! earlier version's.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{
    Attestors, ChosenDealer, ClusterId, Contact, Digest, Epoch, Extensions, Header, Point,
    PublicKey, Seat, ServiceSignature, Settings, Sharing, codec,
};

const CARRIER_SEAT: Seat = Seat::MAX;
const POINT_BYTES: usize = size_of::<Point>();

#[derive(Serialize, Deserialize)]
struct HeaderV1 {
    cluster: ClusterId,
    epoch: Epoch,
    authority: PublicKey,
    former_authorities: Vec<PublicKey>,
    settings: Settings,
    committee: Vec<Contact>,
    sharing: Sharing,
    coin: Option<ServiceSignature>,
    attestors: Option<Box<Attestors>>,
    keepers: Vec<Contact>,
    roster: Digest,
    body: Digest,
}

/// The extensions' encoding behind its 32-bit length, cut into points and padded with zeros.
fn carrier(extensions: &Extensions) -> ChosenDealer {
    let packed = codec::pack(extensions);
    let bytes = [&(packed.len() as u32).to_be_bytes(), &packed[..]].concat();
    let point = |part: &[u8]| Point(std::array::from_fn(|at| part.get(at).copied().unwrap_or(0)));
    let reveals = (0..=Seat::MAX).zip(bytes.chunks(POINT_BYTES).map(point)).collect();
    ChosenDealer { seat: CARRIER_SEAT, reveals }
}

/// The inverse of [`carrier`].
fn carried(dealer: &ChosenDealer) -> Option<Extensions> {
    let bytes: Vec<u8> = dealer.reveals.values().flat_map(|point| point.0).collect();
    let (&length, packed) = bytes.split_first_chunk()?;
    codec::unpack(packed.get(..u32::from_be_bytes(length) as usize)?).ok()
}

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let header = self.clone();
        let mut sharing = header.sharing;
        sharing.dealers.extend((!self.extensions.is_empty()).then(|| carrier(&self.extensions)));
        let frozen = HeaderV1 {
            cluster: header.cluster,
            epoch: header.epoch,
            authority: header.authority,
            former_authorities: header.former_authorities,
            settings: header.settings,
            committee: header.committee,
            sharing,
            coin: header.coin,
            attestors: header.attestors,
            keepers: header.keepers,
            roster: header.roster,
            body: header.body,
        };
        frozen.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let frozen = HeaderV1::deserialize(from)?;
        let mut sharing = frozen.sharing;
        let extensions = match sharing.dealers.pop_if(|dealer| dealer.seat == CARRIER_SEAT) {
            Some(dealer) => carried(&dealer),
            None => Some(Extensions::default()),
        };
        // A carrier that stayed among the dealers would be signed like one that was opened.
        let is_plain = sharing.dealers.iter().all(|dealer| dealer.seat != CARRIER_SEAT);
        Ok(Self {
            cluster: frozen.cluster,
            epoch: frozen.epoch,
            authority: frozen.authority,
            former_authorities: frozen.former_authorities,
            settings: frozen.settings,
            committee: frozen.committee,
            sharing,
            coin: frozen.coin,
            attestors: frozen.attestors,
            keepers: frozen.keepers,
            roster: frozen.roster,
            body: frozen.body,
            extensions: (extensions.filter(|_| is_plain))
                .ok_or_else(|| de::Error::custom("malformed extensions"))?,
        })
    }
}
