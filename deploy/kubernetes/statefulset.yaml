apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: relaxtrack
  labels:
    app.kubernetes.io/name: relaxtrack
spec:
  # Change this together with RELAXTRACK_REPLICAS below, as docs/deployment.md describes. Do not autoscale.
  replicas: 2
  serviceName: relaxtrack
  # One replica that is not ready must not hold back another's restart.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: relaxtrack
  template:
    metadata:
      labels:
        app.kubernetes.io/name: relaxtrack
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: relaxtrack
      containers:
        - name: relaxtrack
          # No image is published: build the Dockerfile, push it to your registry and name it here.
          image: localhost/relaxtrack:0.1.0
          env:
            - name: RELAXTRACK_REPLICAS
              value: "2"
            # The number that ends the pod's name picks its share of the packs.
            - name: RELAXTRACK_INSTANCE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          ports:
            - name: metrics
              containerPort: 9464
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          # No CPU limit: throttling would delay commands.
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/relaxtrack, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: state, mountPath: /var/lib/relaxtrack}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: relaxtrack}
        - name: secrets
          secret: {secretName: relaxtrack-mqtt, defaultMode: 288} # 0440
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
