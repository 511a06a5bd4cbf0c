//! Gathers the messages of several connections into batches for the prefetch pipeline.

use arrayvec::ArrayVec;
use mica_protocol::{
    Action, Command, Decoder, KeyBuffer, KeyHash, LARGE_BYTES, Message, Step, pipeline,
};

use super::admin::Phase;
use super::{Backend, Context, Pause, Session};

const BATCH_MESSAGES: usize = 64;

/// One connection's part in a call of [`Batcher::serve`].
#[derive(Debug)]
pub struct Turn<'a> {
    session: &'a mut Session,
    input: &'a [u8],
    consumed_bytes: usize,
    commands: usize,
    /// What ends the turn once all that was decoded has run.
    end: Option<Pause>,
    /// A message had to wait, so those decoded after it must not run.
    blocked: bool,
}

impl<'a> Turn<'a> {
    pub fn new(session: &'a mut Session, input: &'a [u8]) -> Self {
        Self {
            session,
            input,
            consumed_bytes: 0,
            commands: 0,
            end: None,
            blocked: false,
        }
    }

    /// How much of the input is done with. The rest must be offered again.
    pub fn consumed_bytes(&self) -> usize {
        self.consumed_bytes
    }
}

/// A decoded message, and how to go back to it.
struct Entry<'a> {
    message: Message<'a>,
    turn: usize,
    offset: usize,
    decoder: Decoder,
}

/// One core's scratch space.
#[derive(Debug)]
pub struct Batcher {
    key_buffers: Box<[KeyBuffer]>,
}

impl Default for Batcher {
    fn default() -> Self {
        Self {
            key_buffers: vec![[0; _]; BATCH_MESSAGES].into(),
        }
    }
}

impl Batcher {
    /// Runs each turn until its session pauses, and leaves the reason in [`Session::pause`].
    pub fn serve(
        &mut self,
        turns: &mut [Turn<'_>],
        backend: &mut impl Backend,
        context: &mut Context,
    ) {
        for turn in turns.iter_mut() {
            turn.session.written_bytes = 0;
            turn.end = turn.session.resume(backend, context).err();
        }

        while turns.iter().any(|turn| turn.end.is_none()) {
            let mut batch = ArrayVec::<Entry<'_>, BATCH_MESSAGES>::new();
            let mut key_buffers = self.key_buffers.iter_mut();
            for (index, turn) in turns.iter_mut().enumerate() {
                turn.decode(index, &mut batch, &mut key_buffers, context);
            }

            pipeline(backend, &batch, Entry::hash, |backend, entry| {
                turns[entry.turn].run(entry, backend, context);
            });
        }

        for turn in turns {
            turn.finish();
        }
    }
}

impl<'a> Turn<'a> {
    /// Adds messages to the batch until it is full or the turn ends.
    #[inline]
    fn decode<'b>(
        &mut self,
        index: usize,
        batch: &mut ArrayVec<Entry<'b>, BATCH_MESSAGES>,
        key_buffers: &mut impl Iterator<Item = &'b mut KeyBuffer>,
        context: &Context,
    ) where
        'a: 'b,
    {
        while self.end.is_none() {
            let (offset, decoder) = (self.consumed_bytes, self.session.decoder);
            let input = &self.input[offset..];
            if input.len() < self.session.need_bytes {
                self.end = Some(Pause::Input);
                return;
            }
            // The second limit is for the keys of one long multi-get.
            if (decoder.is_between_commands() && self.commands >= context.policy.commands_per_turn)
                || offset > LARGE_BYTES
            {
                context.counters.conn_yields.increment();
                self.end = Some(Pause::Turn);
                return;
            }
            // There are as many buffers as places in the batch.
            let Some(key_buffer) = key_buffers.next() else {
                return;
            };

            self.session.need_bytes = 1;
            match self.session.decoder.decode(input, key_buffer) {
                Step::Need(bytes) => self.session.need_bytes = bytes,
                Step::Skip(bytes) => self.consumed_bytes += bytes,
                Step::Message(message, bytes) => {
                    self.consumed_bytes += bytes;
                    self.commands += usize::from(decoder.is_between_commands());
                    // Any other action may change how, or whether, the rest is read.
                    if !matches!(
                        message.action,
                        Action::Run(_) | Action::Say(_) | Action::TooLarge(_)
                    ) {
                        self.end = Some(Pause::Turn);
                    }
                    batch.push(Entry {
                        message,
                        turn: index,
                        offset,
                        decoder,
                    });
                }
            }
        }
    }

    #[inline]
    fn run(&mut self, entry: &Entry<'_>, backend: &mut impl Backend, context: &mut Context) {
        if self.blocked {
            if let (Some(Pause::Backend), Action::Run(request)) = (self.end, &entry.message.action)
            {
                backend.prepare(request);
            }
            return;
        }
        if let Err(pause) = self.session.run(&entry.message, backend, context) {
            self.consumed_bytes = entry.offset;
            self.session.decoder = entry.decoder;
            self.session.need_bytes = 1;
            self.end = Some(pause);
            self.blocked = true;
        }
    }

    fn finish(&mut self) {
        self.session.pause = self.end.expect("every turn has ended");
        if matches!(self.session.phase, Phase::Watching(_)) {
            self.consumed_bytes = self.input.len();
        }
    }
}

impl Entry<'_> {
    #[inline]
    fn hash(&self) -> Option<KeyHash> {
        match &self.message.action {
            Action::Run(request) if !matches!(request.command, Command::Control(_)) => {
                Some(request.hash)
            }
            _ => None,
        }
    }
}
