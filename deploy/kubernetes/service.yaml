# Headless: it names the pods for Prometheus. Each replica has only its own packs, so never balance over them.
apiVersion: v1
kind: Service
metadata:
  name: relaxtrack
  labels:
    app.kubernetes.io/name: relaxtrack
spec:
  clusterIP: None
  # A replica that has lost the broker is not ready, and must still be scraped.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: relaxtrack
  ports:
    - name: metrics
      port: 9464
      targetPort: metrics
