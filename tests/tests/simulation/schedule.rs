//! One seeded story: faults for a while, then calm until everything is delivered.

use std::collections::BTreeMap;

use gapless_delivery::delivery::Settings;
use gapless_model::time::{DAY, MILLISECOND, MINUTE, SECOND, Timestamp};
use gapless_proto::claim::RunId;
use gapless_proto::wire::{Reply, Request};
use prost::Message;

use crate::cloud::Cloud;
use crate::gateway::{EPOCH, Gateway};

const FAULTY_TICKS: usize = 50;

enum Packet {
    Up(Request),
    Down(Reply),
}

pub(crate) struct Story {
    pub gateway: Gateway,
    pub cloud: Cloud,
    /// When each run that crashed did.
    pub crashes: BTreeMap<RunId, Timestamp>,
    pub disk_was_full: bool,
    pub disk_has_rotted: bool,
    /// The furthest that the ingester's clock has been from true time.
    pub largest_step: i64,
    rng: fastrand::Rng,
    now: Timestamp,
    /// Each with its time of arrival.
    packets: Vec<(Timestamp, Packet)>,
    /// In 100.
    loss: u8,
    is_unruly: bool,
    packet_limit: usize,
    link_is_up: bool,
    is_connected: bool,
    database_is_up: bool,
    cloud_clock_error: i64,
}

impl Story {
    pub(crate) fn new(seed: u64, cloud: Cloud) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let tick = rng.choice([100, 250]).unwrap() * MILLISECOND;
        let settings = Settings {
            batch: tick * rng.choice([1, 1, 1, 12]).unwrap(),
            heartbeat: SECOND,
            budget: None,
            durability: tick * 8,
            max_rate: rng.choice([None, None, Some(2500)]).unwrap(),
            max_size: rng.choice([130_000, 400_000, 1 << 30]).unwrap(),
        };
        Self {
            gateway: Gateway::new(settings, wild_clock(&mut rng)),
            cloud,
            crashes: BTreeMap::new(),
            disk_was_full: false,
            disk_has_rotted: false,
            largest_step: 0,
            now: EPOCH + rng.i64(0..MINUTE),
            packets: Vec::new(),
            loss: 0,
            is_unruly: true,
            packet_limit: if rng.u8(0..8) == 0 { 260 } else { usize::MAX },
            link_is_up: rng.u8(0..4) > 0,
            is_connected: false,
            database_is_up: true,
            cloud_clock_error: 0,
            rng,
        }
    }

    pub(crate) fn play(&mut self) -> Result<(), String> {
        for _ in 0..FAULTY_TICKS {
            self.maybe_strike();
            self.tick();
            let (size, most) = (self.gateway.disk().spool_size(), self.gateway.settings.max_size);
            if size > most {
                return Err(format!("the spool has {size} bytes, and may have {most}"));
            }
        }
        (self.loss, self.is_unruly, self.link_is_up, self.database_is_up) = (0, false, true, true);
        (self.gateway.disk().is_full, self.gateway.disk().fuse) = (false, None);
        self.tick();
        if self.gateway.running.is_none() {
            self.gateway.start(self.now, &mut self.rng);
        }
        self.gateway.stop_scanning(self.now);
        for _ in 0..5000 {
            self.tick();
            if self.gateway.running.as_ref().is_some_and(|running| running.delivery.is_delivered()) {
                self.gateway.finish(self.now);
                return Ok(());
            }
        }
        Err("the backlog is never delivered".into())
    }

    fn maybe_strike(&mut self) {
        if self.gateway.running.is_none() {
            if self.rng.bool() {
                self.gateway.start(self.now, &mut self.rng);
            }
            return;
        }
        match self.rng.u8(0..100) {
            0..2 => self.crash(false),
            2..4 => self.crash(true),
            4..7 => self.gateway.disk().fuse = Some(self.rng.u32(0..6)),
            7..9 => self.stop(),
            9..15 => self.link_is_up = !self.link_is_up,
            15..20 => self.loss = self.rng.choice([0, 0, 10, 40, 100]).unwrap(),
            20..22 => self.database_is_up = !self.database_is_up,
            22..24 => self.gateway.plc_is_down = !self.gateway.plc_is_down,
            24..26 => self.gateway.clock_error = wild_clock(&mut self.rng),
            26 => {
                self.cloud_clock_error = self.rng.i64(-5 * SECOND..5 * SECOND);
                self.largest_step = self.largest_step.max(self.cloud_clock_error.abs());
            }
            27 => self.gateway.reconfigure(self.now, &mut self.rng),
            28 => self.disk_has_rotted |= self.gateway.disk().rot(&mut self.rng),
            29 if self.rng.bool() => {
                self.gateway.disk().is_full ^= true;
                self.disk_was_full = true;
            }
            30 => self.cloud.is_old = !self.cloud.is_old,
            _ => {}
        }
    }

    fn crash(&mut self, power_cut: bool) {
        self.crashes.insert(self.gateway.crash(self.now, power_cut), self.now);
        self.is_connected = false;
        if power_cut {
            self.gateway.clock_error = wild_clock(&mut self.rng);
            self.now += self.rng.i64(SECOND..MINUTE);
        }
    }

    fn stop(&mut self) {
        self.gateway.disk().fuse = None;
        self.gateway.stop_scanning(self.now);
        (0..self.rng.u8(0..4)).for_each(|_| self.tick());
        self.gateway.finish(self.now);
        self.is_connected = false;
    }

    fn tick(&mut self) {
        let since = self.now;
        self.now += self.gateway.settings.tick();
        self.gateway.scan(since, self.now, &mut self.rng);
        let uptime = self.gateway.uptime(self.now);
        let mut wire_time = self.now;
        if let Some(running) = &mut self.gateway.running {
            let delivery = &mut running.delivery;
            if self.is_connected && (!self.link_is_up || delivery.is_link_dead(uptime)) {
                delivery.disconnected(uptime, Some("cut"));
                self.is_connected = false;
            } else if !self.is_connected && self.link_is_up {
                delivery.connected(None);
                self.is_connected = true;
            }
        }
        self.speak(wire_time);
        if let Some(running) = &mut self.gateway.running {
            running.delivery.persist(uptime);
        }
        if self.gateway.disk().has_lost_power() {
            return self.crash(true);
        }
        // Until the next tick, packets arrive in the order of their times, and delivery reacts to each.
        let next_tick = self.now + self.gateway.settings.tick();
        while let Some(index) = (0..self.packets.len())
            .filter(|at| self.packets[*at].0 < next_tick)
            .min_by_key(|at| self.packets[*at].0)
        {
            let (arrival, packet) = self.packets.swap_remove(index);
            wire_time = wire_time.max(arrival);
            match packet {
                Packet::Up(request) => {
                    if let Some(reply) =
                        self.cloud.handle(wire_time + self.cloud_clock_error, request, self.database_is_up)
                    {
                        self.post(wire_time, || Packet::Down(reply.clone()));
                    }
                }
                Packet::Down(reply) if self.is_connected => {
                    let uptime = self.gateway.uptime(wire_time);
                    self.gateway.running.as_mut().unwrap().delivery.receive(uptime, reply);
                    if self.gateway.disk().has_lost_power() {
                        self.now = wire_time;
                        return self.crash(true);
                    }
                    self.speak(wire_time);
                }
                Packet::Down(_) => {}
            }
        }
    }

    fn speak(&mut self, time: Timestamp) {
        let uptime = self.gateway.uptime(time);
        let requests =
            self.gateway.running.as_mut().map(|running| running.delivery.tick(uptime)).unwrap_or_default();
        for request in requests {
            if request.encoded_len() <= self.packet_limit && !self.gateway.disk().has_lost_power() {
                self.post(time, || Packet::Up(request.clone()));
            }
        }
    }

    /// Lost, or delivered once or twice, each copy after a delay of its own.
    fn post(&mut self, time: Timestamp, packet: impl Fn() -> Packet) {
        let copies = if self.rng.u8(0..100) < self.loss {
            0
        } else {
            1 + u8::from(self.is_unruly && self.rng.u8(0..10) == 0)
        };
        for _ in 0..copies {
            let delay = match self.rng.u8(0..20) {
                _ if !self.is_unruly => 20 * MILLISECOND + self.packets.len() as i64,
                0 => self.rng.i64(0..6 * SECOND),
                _ => self.rng.i64(0..40 * MILLISECOND),
            };
            self.packets.push((time + delay, packet()));
        }
    }
}

fn wild_clock(rng: &mut fastrand::Rng) -> i64 {
    let (near, behind) = (rng.i64(-SECOND..SECOND), -rng.i64(0..MINUTE));
    rng.choice([0, 0, near, behind, -EPOCH.micros(), 9000 * DAY]).unwrap()
}
