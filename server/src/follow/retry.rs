//! The pauses between attempts, which double up to a cap.

use std::time::Duration;

use forebay_engine::TimeConstant;

static FIRST: TimeConstant = TimeConstant::new("retry_pause", Duration::from_millis(250));
static LONGEST: TimeConstant = TimeConstant::new("longest_retry_pause", Duration::from_secs(30));

#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    pub(super) async fn pause(&mut self) {
        tokio::time::sleep(self.next()).await;
    }

    fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).max(FIRST.get()).min(LONGEST.get());
        self.0
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn pauses_double_and_stop_at_the_cap() {
        let mut backoff = super::Backoff::default();
        let millis = [(); 9].map(|()| backoff.next().as_millis());
        assert_eq!(
            millis,
            [250, 500, 1000, 2000, 4000, 8000, 16000, 30000, 30000]
        );
    }
}
