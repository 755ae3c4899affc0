//! One push consumer: delivers to its subject while somebody subscribes to that, with heartbeats
//! and flow control.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tallystream_core::machine::calls::READ_WAIT;
use tallystream_proto::v1::{ConsumerRef, Error, NatsDelivery, SequencePair};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{PushFormat, RETRY_PAUSE};
use crate::service::{
    ConsumerReader, Post, Service, Sink,
    rights::{Audience, Caller},
};

/// The start of the subjects on which a pusher listens. It is followed by `STREAM.CONSUMER.` and
/// the number of a flow control request, or [`SYNC`].
pub const CONTROL_PREFIX: &str = "$JS.FC.";
/// The last part of the subject that asks a pusher for an answer behind its deliveries.
const SYNC: &str = "sync";
/// How long [`Service::await_pushed`] waits for that answer.
const SYNC_WAIT: Duration = Duration::from_secs(1);
/// Flow control asks for an answer after this much, and without one stops after as much again.
const WINDOW_BYTES: u64 = 1 << 20;
/// The most control posts that wait for a pusher. Further ones are dropped.
const CONTROLS_MAX: usize = 64;

/// What matters of a post to a control subject.
struct Control {
    subject: String,
    reply: String,
}

/// A subscription's sink that queues each post as a [`Control`].
struct ControlSink(mpsc::Sender<Control>);

impl Sink for ControlSink {
    fn accept(&self, post: &Post<'_>) -> bool {
        let control = Control {
            subject: post.subject.to_owned(),
            reply: post.reply.to_owned(),
        };
        let _ = self.0.try_send(control);
        true
    }
}

fn control_subject(consumer: &ConsumerRef, last_token: &str) -> String {
    format!(
        "{CONTROL_PREFIX}{}.{}.{last_token}",
        consumer.stream, consumer.name
    )
}

/// An empty post to `subject`, for those who may read the consumer's stream.
pub fn post_for<'a>(consumer: &'a ConsumerRef, subject: &'a str) -> Post<'a> {
    Post {
        subject,
        audience: Audience::Readers(&consumer.stream),
        ..Post::default()
    }
}

impl Service {
    /// Returns once the deliveries that were committed before this call have reached this node's
    /// subscribers.
    ///
    /// Clients take "nothing pending, and nothing received" for the end of a bucket's keys, so a
    /// consumer's info must not overtake the deliveries that it no longer counts as pending.
    pub async fn await_pushed(&self, consumer: &ConsumerRef) {
        let bus = self.bus();
        let (answers, mut answered) = mpsc::channel(1);
        let inbox = format!("_INBOX.{:032x}", self.env().random().u128(..));
        let sink = Arc::new(ControlSink(answers));
        let Ok(_subscription) = bus.subscribe(&inbox, "", Caller::Trusted, sink) else {
            return;
        };

        let round_trip = async {
            let pusher_filter = control_subject(consumer, "*");
            bus.until_bound(&post_for(consumer, &pusher_filter), "")
                .await;

            let sync_subject = control_subject(consumer, SYNC);
            bus.post(&Post {
                reply: &inbox,
                ..post_for(consumer, &sync_subject)
            });
            answered.recv().await
        };
        let _ = timeout(SYNC_WAIT, round_trip).await;
    }
}

/// The state of the task that pushes for one consumer.
struct Pusher<F> {
    service: Service,
    consumer: ConsumerRef,
    settings: NatsDelivery,
    controls: mpsc::Receiver<Control>,
    reading: ConsumerReader,
    format: F,
    /// The last consumer sequence that was passed on.
    posted: u64,
    /// The bytes that have been sent since the last flow control request.
    window_bytes: u64,
    /// The reply subject of that request, while it is unanswered.
    unanswered: Option<String>,
}

/// Pushes the deliveries of `consumer` until it is gone.
pub async fn run<F: PushFormat>(service: Service, consumer: ConsumerRef, settings: NatsDelivery) {
    let (sink, controls) = mpsc::channel(CONTROLS_MAX);
    let sink = Arc::new(ControlSink(sink));
    let filter = control_subject(&consumer, "*");
    let _subscription = loop {
        match service
            .bus()
            .subscribe(&filter, "", Caller::Trusted, sink.clone())
        {
            Ok(subscription) => break subscription,
            Err(_) => sleep(READ_WAIT).await,
        }
    };

    let reading = ConsumerReader::of(&service, consumer.clone());
    let format = F::new(&consumer);
    let mut pusher = Pusher {
        service,
        consumer,
        settings,
        controls,
        reading,
        format,
        posted: 0,
        window_bytes: 0,
        unanswered: None,
    };

    loop {
        let Err(error) = pusher.push().await;
        if !error.reason().is_transient() {
            return;
        }
        pusher.reading.give_back_after(pusher.posted);
        sleep(RETRY_PAUSE).await;
    }
}

impl<F: PushFormat> Pusher<F> {
    /// Delivers and sends heartbeats until a call to the stream fails.
    async fn push(&mut self) -> Result<Infallible, Error> {
        let heartbeat = match self.settings.idle_heartbeat {
            0 => None,
            nanos => Some(Duration::from_nanos(nanos)),
        };
        let mut last_delivered = None;
        let mut sent_at = Instant::now();
        let mut fetched_at = Instant::now();
        loop {
            if !self.is_bound() {
                if self.reading.has_to_give_back() {
                    self.reading.fetch(0).await?;
                }
                self.until_bound().await;
                last_delivered = None;
                sent_at = Instant::now();
            }

            // A heartbeat has to show the deliveries that were lost too, so that an ordered
            // consumer starts over.
            let last_delivered = match &mut last_delivered {
                Some(last_delivered) => last_delivered,
                None => {
                    let info = self.service.consumer_outline(self.consumer.clone()).await?;
                    last_delivered.insert(info.delivered.unwrap_or_default())
                }
            };

            // While the subscriber is slow, an empty fetch now and then shows the stream that it is
            // still there.
            let is_congested = self.service.bus().is_congested(&self.empty_post());
            let is_held_up = is_congested || self.is_stalled();
            if self.is_bound() && (!is_held_up || fetched_at.elapsed() >= READ_WAIT) {
                let batch = if is_held_up { 0 } else { u32::MAX };
                if self.deliver(batch, last_delivered).await? {
                    sent_at = Instant::now();
                }
                fetched_at = Instant::now();
            }

            if heartbeat.is_some_and(|heartbeat| sent_at.elapsed() >= heartbeat) {
                self.send_heartbeat(last_delivered);
                sent_at = Instant::now();
            }

            let wait_max = match heartbeat {
                Some(heartbeat) => heartbeat.saturating_sub(sent_at.elapsed()),
                None => READ_WAIT,
            };
            let pause = async {
                if !is_held_up {
                    return self.reading.wait(wait_max).await;
                }
                let until_next_look = if is_congested {
                    RETRY_PAUSE
                } else {
                    READ_WAIT.saturating_sub(fetched_at.elapsed())
                };
                sleep(until_next_look.min(wait_max)).await;
                Ok(())
            };
            tokio::select! {
                biased;
                Some(control) = self.controls.recv() => self.handle_control(control),
                paused = pause => paused?,
            }
        }
    }

    /// An empty post to the consumer's deliver subject.
    fn empty_post(&self) -> Post<'_> {
        post_for(&self.consumer, &self.settings.deliver_subject)
    }

    /// Whether somebody subscribes to the deliver subject.
    fn is_bound(&self) -> bool {
        let queue = &self.settings.deliver_group;
        self.service.bus().is_bound(&self.empty_post(), queue)
    }

    /// Whether flow control has stopped the deliveries until the subscriber answers.
    fn is_stalled(&self) -> bool {
        self.unanswered.is_some() && self.window_bytes >= WINDOW_BYTES
    }

    /// Waits for a subscriber, whose flow control begins afresh.
    async fn until_bound(&mut self) {
        self.window_bytes = 0;
        self.unanswered = None;
        loop {
            let to = post_for(&self.consumer, &self.settings.deliver_subject);
            tokio::select! {
                () = self.service.bus().until_bound(&to, &self.settings.deliver_group) => return,
                Some(control) = self.controls.recv() => self.handle_control(control),
            }
        }
    }

    /// Fetches up to `batch` deliveries, posts them, and moves `last` along. If the subscriber has
    /// gone, the rest is given back with the next fetch. Returns whether any were fetched.
    async fn deliver(&mut self, batch: u32, last: &mut SequencePair) -> Result<bool, Error> {
        let deliveries = self.reading.fetch(batch).await?;
        for delivery in &deliveries {
            let to = post_for(&self.consumer, &self.settings.deliver_subject);
            let Some(bytes) = self.format.post(self.service.bus(), to, delivery) else {
                self.reading.give_back_after(self.posted);
                break;
            };

            self.posted = delivery.consumer_seq;
            last.consumer_seq = delivery.consumer_seq;
            if let Some(message) = &delivery.message {
                last.stream_seq = last.stream_seq.max(message.seq);
            }
            self.window_bytes += bytes;
            self.ask_if_window_is_full();
        }
        Ok(!deliveries.is_empty())
    }

    /// Sends a flow control request, if a window has been sent and no request is unanswered.
    fn ask_if_window_is_full(&mut self) {
        let is_full = self.settings.flow_control && self.window_bytes >= WINDOW_BYTES;
        if !is_full || self.unanswered.is_some() {
            return;
        }

        let reply = control_subject(&self.consumer, &self.posted.to_string());
        let headers = F::flow_control_request();
        self.service.bus().post(&Post {
            reply: &reply,
            headers: &headers,
            ..self.empty_post()
        });
        self.window_bytes = 0;
        self.unanswered = Some(reply);
    }

    fn send_heartbeat(&self, last: &SequencePair) {
        let headers = F::heartbeat(*last, self.unanswered.as_deref());
        self.service.bus().post(&Post {
            headers: &headers,
            ..self.empty_post()
        });
    }

    /// Takes the answer to a flow control request, and answers a post that asks for it.
    fn handle_control(&mut self, control: Control) {
        if self.unanswered.as_ref() == Some(&control.subject) {
            self.unanswered = None;
            self.ask_if_window_is_full();
        }
        if !control.reply.is_empty() {
            let answer = post_for(&self.consumer, &control.reply);
            self.service.bus().post(&answer);
        }
    }
}
