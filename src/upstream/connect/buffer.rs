//! The kernel's receive buffer for an origin, which a container is charged for.
//!
//! A long link needs megabytes in flight, so the kernel grows a buffer while it is read quickly, and
//! a slow client then leaves it full. A process cannot limit that growth, only end it for good. So a
//! buffer pays for each step, and is fixed when it cannot, or when its client has proved to be slow.

use std::io;

use socket2::SockRef;

use crate::memory::{Charge, Memory, Use};

/// The size that each fetch has paid for by its start. Like all sizes here, it includes the kernel's
/// overhead.
pub(crate) const LEAN_BUFFER_SIZE: usize = 48 << 10;
/// The size that Linux starts with.
const DEFAULT_BUFFER_SIZE: usize = 128 << 10;

/// What is known of one socket's receive buffer.
pub(crate) struct ReceiveBuffer {
    /// For what it may hold beyond the lean size.
    extra: Charge,
    fixed_size: Option<usize>,
}

impl ReceiveBuffer {
    /// That of a socket which has yet to connect, and so to invite any bytes.
    pub(super) fn of(socket: SockRef, memory: &Memory) -> io::Result<Self> {
        let mut buffer = Self {
            extra: memory.charge(Use::Sockets, 0),
            fixed_size: None,
        };
        if !(buffer.extra).try_resize(DEFAULT_BUFFER_SIZE - LEAN_BUFFER_SIZE) {
            buffer.fix(&socket, LEAN_BUFFER_SIZE)?;
        }
        Ok(buffer)
    }

    /// Pays for the buffer of an idle connection. False if a new one would do better, with a lean buffer
    /// now that memory is short, or with one that can grow now that it is not.
    pub(crate) fn suits_a_response(&mut self) -> bool {
        if self.fixed_size.is_some() {
            return !self.extra.memory().is_plentiful();
        }
        (self.extra).try_resize(DEFAULT_BUFFER_SIZE - LEAN_BUFFER_SIZE)
    }

    pub(crate) fn note_empty(&mut self) {
        self.extra.resize(0);
    }

    /// Pays after a read for what the buffer has grown to, as far as the rest of the body can fill it.
    /// If that fails, or a smaller size is `enough`, it is fixed. True if this call has fixed it.
    pub(super) fn follow(
        &mut self,
        socket: SockRef,
        fillable: usize,
        enough: Option<usize>,
    ) -> io::Result<bool> {
        let paid = LEAN_BUFFER_SIZE + self.extra.bytes();
        let smaller = enough.map(|enough| enough.max(LEAN_BUFFER_SIZE));
        let size = match (self.fixed_size, smaller.filter(|&size| size < paid)) {
            (Some(fixed), Some(smaller)) => fixed.min(smaller),
            (None, Some(smaller)) => smaller,
            (Some(fixed), None) if paid <= fixed => return Ok(false),
            (Some(fixed), None) => fixed,
            (None, None) => {
                let size = socket.recv_buffer_size()?.min(fillable);
                if self.extra.try_resize(size.saturating_sub(LEAN_BUFFER_SIZE)) {
                    return Ok(false);
                }
                paid
            }
        };
        let is_new = self.fixed_size != Some(size);
        if is_new {
            self.fix(&socket, size)?;
        }
        // What has come stays until it is read.
        let queued = rustix::io::ioctl_fionread(&*socket)? as usize;
        self.extra.resize(size.max(queued) - LEAN_BUFFER_SIZE);
        Ok(is_new)
    }

    fn fix(&mut self, socket: &SockRef, size: usize) -> io::Result<()> {
        self.fixed_size = Some(size);
        // The kernel doubles the size, for its overhead.
        socket.set_recv_buffer_size(size / 2)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use socket2::{Domain, Socket, Type};

    use super::*;

    const MIB: usize = 1 << 20;

    fn connect(memory: &Memory) -> (ReceiveBuffer, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let buffer = ReceiveBuffer::of((&socket).into(), memory).unwrap();
        let address = listener.local_addr().unwrap();
        socket.connect(&address.into()).unwrap();
        (buffer, socket.into(), listener.accept().unwrap().0)
    }

    fn size_of(socket: &TcpStream) -> usize {
        SockRef::from(socket).recv_buffer_size().unwrap()
    }

    #[test]
    fn a_buffer_is_left_to_the_kernel_while_memory_is_free_and_fixed_when_it_is_not() {
        let memory = Memory::new(64 * MIB);
        let (mut buffer, ours, _origin) = connect(&memory);
        SockRef::from(&ours).set_recv_buffer_size(100_000).unwrap();
        assert!(!buffer.follow((&ours).into(), MIB, None).unwrap());
        assert_eq!(memory.used(Use::Sockets), 200_000 - LEAN_BUFFER_SIZE);

        let _crowd = memory.charge(Use::Fetches, 32 * MIB);
        SockRef::from(&ours).set_recv_buffer_size(150_000).unwrap();
        assert!(buffer.follow((&ours).into(), MIB, None).unwrap());
        assert_eq!(size_of(&ours), 200_000);
        assert_eq!(size_of(&connect(&memory).1), LEAN_BUFFER_SIZE);
    }

    #[test]
    fn a_slow_clients_buffer_shrinks_and_is_charged_until_it_has_been_read() {
        let memory = Memory::new(64 * MIB);
        let (mut buffer, mut ours, mut origin) = connect(&memory);
        let mut bytes = vec![0; 60_000];
        origin.write_all(&bytes).unwrap();
        while ours.peek(&mut bytes).unwrap() < bytes.len() {}
        assert!(buffer.follow((&ours).into(), MIB, Some(0)).unwrap());
        assert_eq!(size_of(&ours), LEAN_BUFFER_SIZE);
        assert_eq!(memory.used(Use::Sockets), 60_000 - LEAN_BUFFER_SIZE);
        ours.read_exact(&mut bytes).unwrap();
        assert!(!buffer.follow((&ours).into(), MIB, Some(0)).unwrap());
        assert_eq!(memory.used(Use::Sockets), 0);
    }
}
