//! Live claims, in memory until they are acknowledged or become backlog.

use gapless_proto::claim::{Book, Claim, Holdings};

struct Item {
    claim: Claim,
    /// When its oldest reading was made.
    born: i64,
    spooled: bool,
}

#[derive(Default)]
pub struct Outbox {
    /// Oldest first.
    items: Vec<Item>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn add(&mut self, claims: Vec<Claim>, born: i64) {
        self.items.extend(claims.into_iter().map(|claim| Item { claim, born, spooled: false }));
    }

    pub fn newest(&self) -> Option<i64> {
        self.items.last().map(|item| item.born)
    }

    pub fn weight(&self) -> usize {
        self.items.iter().map(|item| item.claim.weight()).sum()
    }

    pub fn holdings(&self) -> Holdings {
        Holdings::of(self.items.iter().map(|item| &item.claim))
    }

    /// What a power cut would lose.
    pub fn at_risk(&self) -> impl Iterator<Item = &Claim> {
        self.items.iter().filter(|item| !item.spooled).map(|item| &item.claim)
    }

    pub fn at_risk_since(&self) -> Option<i64> {
        self.items.iter().find(|item| !item.spooled).map(|item| item.born)
    }

    pub fn mark_spooled(&mut self, book: Book) {
        self.items
            .iter_mut()
            .filter(|item| item.claim.account().1 == book)
            .for_each(|item| item.spooled = true);
    }

    pub fn take_at_risk(&mut self) -> Vec<Claim> {
        self.items.extract_if(.., |item| !item.spooled).map(|item| item.claim).collect()
    }

    /// Leaves to the backlog what is spooled and was born before `time`. Returns whether readings were among
    /// that which had not even been sent.
    pub fn demote(&mut self, time: i64, flying: &Holdings) -> bool {
        let is_unsent = |claim: &Claim| {
            claim.account().1 == Book::Readings && flying.within(&claim.account(), &claim.slots).is_empty()
        };
        self.items
            .extract_if(.., |item| item.spooled && item.born < time)
            .filter(|item| is_unsent(&item.claim))
            .count()
            > 0
    }

    /// The oldest claims outside `flying` that were born by `time`, in the order of `books`, of at least
    /// `weight` if there is so much.
    pub fn unsent(&self, books: &[Book], flying: &Holdings, time: i64, weight: usize) -> Vec<Claim> {
        let (mut claims, mut gathered) = (Vec::new(), 0);
        for &book in books {
            for item in self.items.iter().filter(|item| item.born <= time && item.claim.account().1 == book) {
                for part in flying.lacking(&item.claim.account(), &item.claim.slots).ranges() {
                    if gathered >= weight {
                        return claims;
                    }
                    let claim = item.claim.part(part.clone());
                    gathered += claim.weight();
                    claims.push(claim);
                }
            }
        }
        claims
    }

    pub fn release(&mut self, acked: &Holdings) {
        for item in std::mem::take(&mut self.items) {
            match acked.lacking(&item.claim.account(), &item.claim.slots).ranges() {
                [all] if *all == item.claim.slots => self.items.push(item),
                rest => self
                    .items
                    .extend(rest.iter().map(|part| Item { claim: item.claim.part(part.clone()), ..item })),
            }
        }
    }
}
