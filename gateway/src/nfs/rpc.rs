//! ONC RPC (RFC 5531).

use bytes::Buf;
use nfs3_types::nfs3::nfsstat3;
use nfs3_types::rpc::{
    RPC_VERSION_2, accept_stat_data as Accepted, auth_flavor, fragment_header, msg_type, reply_stat,
};
use nfs3_types::xdr_codec::{Pack, Unpack};
use rota_client::Bytes;
use rota_fs::User;

const NOBODY: u32 = 65_534;
const MAX_GROUPS: u32 = 16;

/// Why a call fails: at the level of RPC, or with a status of NFS.
#[derive(Debug)]
pub enum Failure {
    Rpc(Accepted),
    Status(nfsstat3),
}

impl From<nfsstat3> for Failure {
    fn from(status: nfsstat3) -> Self {
        Self::Status(status)
    }
}

const GARBAGE: Failure = Failure::Rpc(Accepted::GARBAGE_ARGS);

pub type Answer<T = Bytes> = Result<T, Failure>;

/// The unread part of a call. The XDR library allocates whatever a length field says, so it decodes
/// only types of a fixed size, and `bytes` reads the others.
pub struct Arguments(Bytes);

impl Arguments {
    pub fn fixed<T: Unpack>(&mut self) -> Answer<T> {
        T::unpack(&mut (&mut self.0).reader()).map(|(value, _)| value).map_err(|_| GARBAGE)
    }

    pub fn bytes(&mut self) -> Answer<Bytes> {
        let length = self.fixed::<u32>()? as usize;
        let padded = length.checked_next_multiple_of(4).filter(|&padded| padded <= self.0.len());
        Ok(self.0.split_to(padded.ok_or(GARBAGE)?).slice(..length))
    }

    pub fn rest(&self) -> Bytes {
        self.0.clone()
    }
}

/// The user that a call names. AUTH_UNIX proves nothing, and any other flavour is `nobody`.
fn parse_user(flavor: u32, mut body: Arguments) -> Answer<User> {
    if flavor != auth_flavor::AUTH_UNIX as u32 {
        return Ok(User { uid: NOBODY, gid: NOBODY, groups: Vec::new() });
    }
    let (_stamp, _machine) = (body.fixed::<u32>()?, body.bytes()?);
    let (uid, gid, count) = (body.fixed()?, body.fixed()?, body.fixed::<u32>()?);
    Ok(User {
        uid,
        gid,
        groups: (0..count.min(MAX_GROUPS)).map(|_| body.fixed()).collect::<Answer<_>>()?,
    })
}

pub struct Call {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    pub user: User,
    pub arguments: Arguments,
}

impl Call {
    pub fn parse(record: Bytes) -> Answer<Self> {
        let mut arguments = Arguments(record);
        let mut word = || arguments.fixed::<u32>();
        let (xid, kind) = (word()?, (word()?, word()?));
        let (program, version, procedure, flavor) = (word()?, word()?, word()?, word()?);
        let user = parse_user(flavor, Arguments(arguments.bytes()?))?;
        let _verifier = (arguments.fixed::<u32>()?, arguments.bytes()?);
        let call = Self { xid, program, version, procedure, user, arguments };
        (kind == (msg_type::CALL as u32, RPC_VERSION_2)).then_some(call).ok_or(GARBAGE)
    }
}

pub fn packed(value: &impl Pack) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(value.packed_size());
    value.pack(&mut bytes).expect("a Vec takes every write, and nothing here has 4 GiB");
    bytes
}

/// The result of a procedure that has succeeded.
pub fn ok(result: &impl Pack) -> Answer {
    Ok([packed(&nfsstat3::NFS3_OK), packed(result)].concat().into())
}

/// Encodes the reply to call `xid` as one record, with its record mark.
pub fn reply(xid: u32, answer: Answer) -> Bytes {
    let (accepted, result) = match answer {
        Ok(result) => (Accepted::SUCCESS, result),
        Err(Failure::Rpc(why)) => (why, Bytes::new()),
        Err(Failure::Status(_)) => (Accepted::SYSTEM_ERR, Bytes::new()),
    };
    let head = [
        xid,
        msg_type::REPLY as u32,
        reply_stat::MSG_ACCEPTED as u32,
        auth_flavor::AUTH_NULL as u32,
        0,
    ];
    let (head, accepted) = (head.map(u32::to_be_bytes).concat(), packed(&accepted));
    let mark = fragment_header::new((head.len() + accepted.len() + result.len()) as u32, true);
    [&mark.into_xdr_buf()[..], &head, &accepted, &result].concat().into()
}
