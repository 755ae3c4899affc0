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
    Post, Reading, Service, Sink,
    rights::{Audience, Caller},
};

/// Followed by `STREAM.CONSUMER.` and the number of a flow control request, or [`SYNC`].
pub const CONTROL_PREFIX: &str = "$JS.FC.";
const SYNC: &str = "sync";
const SYNC_WAIT: Duration = Duration::from_secs(1);
/// Flow control asks for an answer after this much, and without one stops after as much again.
const WINDOW_BYTES: u64 = 1 << 20;
const CONTROLS_MAX: usize = 64;

/// Passes on the subject and the reply subject of each post.
struct Controls(mpsc::Sender<(String, String)>);

impl Sink for Controls {
    fn take(&self, post: &Post<'_>) -> bool {
        let _ = self.0.try_send((post.to.to_owned(), post.reply.to_owned()));
        true
    }
}

fn control_subject(consumer: &ConsumerRef, last_token: &str) -> String {
    format!(
        "{CONTROL_PREFIX}{}.{}.{last_token}",
        consumer.stream, consumer.name
    )
}

/// An empty post to `to`, for those who may read the consumer's stream.
pub fn post_for<'a>(consumer: &'a ConsumerRef, to: &'a str) -> Post<'a> {
    Post {
        to,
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
        let Ok(_subscription) =
            bus.subscribe(&inbox, "", Caller::Trusted, Arc::new(Controls(answers)))
        else {
            return;
        };
        let round_trip = async {
            bus.until_bound(&post_for(consumer, &control_subject(consumer, "*")), "")
                .await;
            bus.post(&Post {
                reply: &inbox,
                ..post_for(consumer, &control_subject(consumer, SYNC))
            });
            answered.recv().await
        };
        let _ = timeout(SYNC_WAIT, round_trip).await;
    }
}

struct Pusher<F> {
    service: Service,
    consumer: ConsumerRef,
    settings: NatsDelivery,
    controls: mpsc::Receiver<(String, String)>,
    reading: Reading,
    format: F,
    /// The last consumer sequence that was passed on.
    posted: u64,
    /// What has been sent since the last flow control request, and that request while it is
    /// unanswered.
    window_bytes: u64,
    unanswered: Option<String>,
}

/// Goes on until the consumer is gone.
pub async fn run<F: PushFormat>(service: Service, consumer: ConsumerRef, settings: NatsDelivery) {
    let (sink, controls) = mpsc::channel(CONTROLS_MAX);
    let sink = Arc::new(Controls(sink));
    let _subscription = loop {
        match service.bus().subscribe(
            &control_subject(&consumer, "*"),
            "",
            Caller::Trusted,
            sink.clone(),
        ) {
            Ok(subscription) => break subscription,
            Err(_) => sleep(READ_WAIT).await,
        }
    };
    let reading = Reading::of(&service, consumer.clone());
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
    async fn push(&mut self) -> Result<Infallible, Error> {
        let heartbeat = Some(Duration::from_nanos(self.settings.idle_heartbeat))
            .filter(|pause| !pause.is_zero());
        let (mut last, mut sent_at, mut fetched_at) = (None, Instant::now(), Instant::now());
        loop {
            if !self.is_bound() {
                if self.reading.has_to_give_back() {
                    self.reading.fetch(0).await?;
                }
                self.until_bound().await;
                (last, sent_at) = (None, Instant::now());
            }
            // A heartbeat has to show the deliveries that were lost too, so that an ordered
            // consumer starts over.
            let last = match &mut last {
                Some(last) => last,
                None => {
                    let info = self.service.consumer_outline(self.consumer.clone()).await?;
                    last.insert(info.delivered.unwrap_or_default())
                }
            };
            let is_congested = self
                .service
                .bus()
                .is_congested(&post_for(&self.consumer, &self.settings.deliver_subject));
            let is_held_up = is_congested || self.is_stalled();
            // A subscriber that is slow is still there.
            if self.is_bound() && (!is_held_up || fetched_at.elapsed() >= READ_WAIT) {
                if self
                    .deliver(if is_held_up { 0 } else { u32::MAX }, last)
                    .await?
                {
                    sent_at = Instant::now();
                }
                fetched_at = Instant::now();
            }
            if heartbeat.is_some_and(|heartbeat| sent_at.elapsed() >= heartbeat) {
                self.send_heartbeat(last);
                sent_at = Instant::now();
            }
            let most = heartbeat.map_or(READ_WAIT, |heartbeat| {
                heartbeat.saturating_sub(sent_at.elapsed())
            });
            let pause = async {
                if !is_held_up {
                    return self.reading.wait(most).await;
                }
                sleep(most.min(if is_congested {
                    RETRY_PAUSE
                } else {
                    READ_WAIT - fetched_at.elapsed().min(READ_WAIT)
                }))
                .await;
                Ok(())
            };
            tokio::select! {
                biased;
                Some(control) = self.controls.recv() => self.obey(control),
                paused = pause => paused?,
            }
        }
    }

    fn is_bound(&self) -> bool {
        self.service.bus().is_bound(
            &post_for(&self.consumer, &self.settings.deliver_subject),
            &self.settings.deliver_group,
        )
    }

    fn is_stalled(&self) -> bool {
        self.unanswered.is_some() && self.window_bytes >= WINDOW_BYTES
    }

    async fn until_bound(&mut self) {
        (self.window_bytes, self.unanswered) = (0, None);
        loop {
            let to = post_for(&self.consumer, &self.settings.deliver_subject);
            tokio::select! {
                () = self.service.bus().until_bound(&to, &self.settings.deliver_group) => return,
                Some(control) = self.controls.recv() => self.obey(control),
            }
        }
    }

    /// Says whether there was anything.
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
            last.stream_seq = last
                .stream_seq
                .max(delivery.message.as_ref().map_or(0, |message| message.seq));
            self.window_bytes += bytes;
            self.ask_if_window_is_full();
        }
        Ok(!deliveries.is_empty())
    }

    fn ask_if_window_is_full(&mut self) {
        if self.settings.flow_control
            && self.window_bytes >= WINDOW_BYTES
            && self.unanswered.is_none()
        {
            let reply = control_subject(&self.consumer, &self.posted.to_string());
            let headers = F::flow_control_request();
            let to = post_for(&self.consumer, &self.settings.deliver_subject);
            self.service.bus().post(&Post {
                reply: &reply,
                headers: &headers,
                ..to
            });
            (self.window_bytes, self.unanswered) = (0, Some(reply));
        }
    }

    fn send_heartbeat(&self, last: &SequencePair) {
        let block = F::heartbeat(*last, self.unanswered.as_deref());
        self.service.bus().post(&Post {
            headers: &block,
            ..post_for(&self.consumer, &self.settings.deliver_subject)
        });
    }

    fn obey(&mut self, (subject, reply): (String, String)) {
        if self
            .unanswered
            .take_if(|request| *request == subject)
            .is_some()
        {
            self.ask_if_window_is_full();
        }
        if !reply.is_empty() {
            self.service.bus().post(&post_for(&self.consumer, &reply));
        }
    }
}
