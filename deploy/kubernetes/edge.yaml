# Edge hubs take the devices' links. Each has its pod's name, and its key on its own volume.
apiVersion: v1
kind: Service
metadata:
  name: ringhaul
spec:
  type: LoadBalancer
  # Keeps the devices' own addresses, by which a hub counts links and failed logins.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: ringhaul, app.kubernetes.io/component: edge}
  ports:
    - {name: relay, port: 9000, targetPort: relay}
---
apiVersion: v1
kind: Service
metadata:
  name: ringhaul-edge
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: ringhaul, app.kubernetes.io/component: edge}
  ports:
    - {name: relay, port: 9000, targetPort: relay}
    - {name: http, port: 9100, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringhaul-edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ringhaul, app.kubernetes.io/component: edge}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringhaul-edge
spec:
  serviceName: ringhaul-edge
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: ringhaul, app.kubernetes.io/component: edge}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ringhaul, app.kubernetes.io/component: edge}
    spec:
      # Service links would add variables such as RINGHAUL_ROOT_PORT, which are unknown settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        # Where this profile refuses io_uring, the hub runs on epoll.
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: ringhaul}
      initContainers:
        - name: admit
          image: ringhaul
          command: [/bin/sh, /etc/ringhaul/files/admit.sh]
          args: ["tls://ringhaul-root:9000", /etc/ringhaul/usher/key]
          envFrom:
            - configMapRef: {name: ringhaul-env}
          env:
            - name: RINGHAUL_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          resources:
            limits: {cpu: "1", memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ringhaul}
            - {name: files, mountPath: /etc/ringhaul/files, readOnly: true}
            - {name: tls, mountPath: /etc/ringhaul/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: usher, mountPath: /etc/ringhaul/usher, readOnly: true}
      containers:
        - name: hub
          image: ringhaul
          args:
            - hub
            - --listen=tls://0.0.0.0:9000
            - --http=0.0.0.0:9100
            - --parent=tls://ringhaul-root:9000
          envFrom:
            - configMapRef: {name: ringhaul-env}
          env:
            - name: RINGHAUL_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: RINGHAUL_HUB_ADVERTISE
              value: $(RINGHAUL_NAME).$(EDGE_DOMAIN):9000
            - name: RINGHAUL_HTTP_TOKEN
              valueFrom: {secretKeyRef: {name: ringhaul-http, key: token}}
          ports:
            - {name: relay, containerPort: 9000}
            - {name: http, containerPort: 9100}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            # The hub starts a core for each CPU of its limit.
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/ringhaul}
            - {name: files, mountPath: /etc/ringhaul/files, readOnly: true}
            - {name: tls, mountPath: /etc/ringhaul/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: files, configMap: {name: ringhaul-files}}
        - {name: tls, secret: {secretName: ringhaul-tls, defaultMode: 288}} # 0440
        - {name: tmp, emptyDir: {medium: Memory, sizeLimit: 16Mi}}
        - {name: usher, secret: {secretName: ringhaul-usher, defaultMode: 288}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
