apiVersion: v2
name: gapless
description: Gapless ingesters, on a PostgreSQL or TimescaleDB that you bring
type: application
version: 0.1.0
appVersion: 0.1.0
