use std::time::Duration;

use super::{Checked, Trial, checks, expect};

checks![subscribers_hear_their_channel_in_order];

async fn subscribers_hear_their_channel_in_order(trial: Trial) -> Checked {
    let Some(backplane) = trial.store.backplane() else { return Ok(()) };
    // They differ only past the length at which some servers cut a name.
    let channel = |name| format!("{}{}\"'*{name}", trial.prefix, "-".repeat(100));
    let (ours, other) = (channel("a"), channel("b"));
    let subscriptions = match backplane.subscribe(&ours).await {
        Err(error) if error.kind() == crate::ErrorKind::Unsupported => return Ok(()),
        first => [first?, backplane.subscribe(&ours).await?],
    };
    let messages = ["same".to_owned(), "same".to_owned(), "é'\"\\\n".to_owned(), "x".repeat(4_000)];
    for message in &messages {
        backplane.publish(&other, "elsewhere").await?;
        backplane.publish(&ours, message).await?;
    }
    for mut subscription in subscriptions {
        for message in &messages {
            let heard = tokio::time::timeout(Duration::from_secs(5), subscription.next()).await;
            expect(
                "the subscription",
                &heard.map_err(|_| "a message did not arrive within 5 s")??,
                message,
            )?;
        }
    }
    Ok(())
}
