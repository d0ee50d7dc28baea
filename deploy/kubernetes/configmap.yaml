# The whole fleet, the same for every replica. Add each profile file as another key.
apiVersion: v1
kind: ConfigMap
metadata:
  name: relaxtrack
  labels:
    app.kubernetes.io/name: relaxtrack
data:
  relaxtrack.toml: |
    [mqtt]
    host = "mosquitto"
    username = "relaxtrack"
    password_file = "/secrets/password"

    [[packs]]
    id = "bike-1"
    cells = 13
    profile = "nmc811"
    capacity_ah = 14.0

    [[packs]]
    id = "bike-2"
    cells = 13
    profile = "nmc811"
    capacity_ah = 14.0

    [[packs]]
    id = "bike-3"
    cells = 13
    profile = "nmc811"
    capacity_ah = 14.0

    [[packs]]
    id = "bike-4"
    cells = 13
    profile = "nmc811"
    capacity_ah = 14.0
