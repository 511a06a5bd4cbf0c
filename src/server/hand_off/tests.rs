//! Parking, with the tests playing the cores. Core 0 is the owner.

use mica_protocol::Store;

use super::*;

/// An engine whose requests for some keys wait for the disk, each for one attempt.
#[derive(Default)]
struct Disk(Vec<&'static [u8]>);

impl Executor for Disk {
    fn execute(&mut self, request: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        let place = self.0.iter().position(|&key| key == request.key);
        let waits = place.map(|place| self.0.remove(place)).is_some();
        answer(&Reply::status(if waits {
            Status::Busy
        } else {
            Status::Ok
        }));
    }
}

impl HandOff {
    fn send(&mut self, ticket: u32, key: &[u8], command: Command<'_>) -> bool {
        let is_taken = self.push(0, &Request::new(key, command), 0, Ticket(ticket));
        self.flush();
        is_taken
    }

    /// The tickets that have been answered since the last call.
    fn collect(&mut self, disk: &mut Disk) -> Vec<u32> {
        let mut tickets = Vec::new();
        self.receive(disk, |ticket, reply| {
            assert_eq!(reply.status, Status::Ok);
            tickets.push(ticket.0);
        });
        tickets
    }
}

fn cores<const N: usize>() -> [HandOff; N] {
    HandOff::between(N, |_| ()).try_into().ok().unwrap()
}

#[test]
fn a_parked_request_holds_up_its_senders_others_for_its_key_and_no_more() {
    let ([mut owner, mut sender, mut other], disk) = (cores(), &mut Disk(vec![b"cold"; 2]));
    for (ticket, key) in [(0, b"cold"), (1, b"warm"), (2, b"cold")] {
        sender.send(ticket, key, Command::Get);
    }
    owner.collect(disk);
    assert_eq!(sender.collect(disk), [1]);
    sender.flush();
    owner.collect(disk);
    owner.resume(disk);
    assert!(sender.collect(disk).is_empty());

    other.send(3, b"cold", Command::Get);
    owner.collect(disk);
    assert_eq!(other.collect(disk), [3]);
    owner.resume(disk);
    assert_eq!(sender.collect(disk), [0, 2]);
}

#[test]
fn a_late_reply_passes_none_that_was_made_before_it() {
    let ([mut owner, mut sender], disk) = (cores(), &mut Disk::default());
    sender.send(0, b"key", Command::Get);
    owner.collect(disk);
    disk.0.push(b"key");
    sender.send(1, b"key", Command::Get);
    owner.collect(disk);
    owner.resume(disk);
    assert_eq!(sender.collect(disk), [0, 1]);
}

#[test]
fn stores_are_held_back_only_by_requests_whose_replies_will_wake_their_sender() {
    let ([mut owner, mut sender, mut other], disk) = (cores(), &mut Disk(vec![b"long"]));
    let value = vec![0; PARCEL_BYTES];
    let set = Command::Store(Store {
        value: &value,
        ..Store::default()
    });
    sender.send(0, b"long", set);
    owner.collect(disk);
    assert!(sender.collect(disk).is_empty());
    assert!(!sender.send(1, b"next", set) && other.send(1, b"next", set));
    assert!(sender.send(1, b"next", Command::Get));

    owner.resume(disk);
    assert_eq!(sender.collect(disk), [0]);
    assert!(sender.send(2, b"next", set));
}
