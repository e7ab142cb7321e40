# NOT RUN: this file has not been tried on a Kubernetes cluster.
#
# Build deploy/Dockerfile, push the image, and put its name below. Then:
#
#   kubectl create secret generic atoll \
#       --from-literal=ATOLL_ADMIN_TOKEN="$(openssl rand -hex 32)" \
#       --from-literal=ATOLL_CLUSTER_KEY="$(openssl rand -hex 32)"
#   kubectl create configmap atoll-found --from-literal=FOUND=yes
#   kubectl apply --filename deploy/kubernetes.yaml
#   kubectl rollout status statefulset/atoll
#   kubectl delete configmap atoll-found
#
# Do not leave out the last: with it, atoll-0 would found a second cluster if it lost its volume.

# For clients. It has only the nodes that are ready.
apiVersion: v1
kind: Service
metadata:
  name: atoll
spec:
  selector: { app.kubernetes.io/name: atoll }
  ports:
    - { name: http, port: 7400 }
---
# A name for each pod. A node is ready only once it has reached the others, so all are listed.
apiVersion: v1
kind: Service
metadata:
  name: atoll-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: atoll }
  ports:
    - { name: peer, port: 7401 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: atoll
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: atoll }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: atoll
spec:
  serviceName: atoll-peers
  replicas: 3
  # After a stop of all, none is ready until a majority runs, so they cannot start in turn.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: atoll }
  template:
    metadata:
      labels: { app.kubernetes.io/name: atoll }
    spec:
      # The services would otherwise add variables that start with ATOLL_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # A node hands over its lanes and flushes within 15 s of SIGTERM.
      terminationGracePeriodSeconds: 40
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: atoll }
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: atoll
          image: atoll:0.1.0
          command:
            - sh
            - -c
            - |
              if [ "$POD" = atoll-0 ] && [ "$FOUND" = yes ]; then unset ATOLL_JOIN; fi
              exec atoll serve
          envFrom:
            - secretRef: { name: atoll }
            - configMapRef: { name: atoll-found, optional: true }
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: ATOLL_DATA, value: /data/node }
            - { name: ATOLL_ADVERTISE_URL, value: "http://$(POD).atoll-peers.$(NAMESPACE).svc:7400" }
            # A node passes over its own entry in the list, so both have the same form.
            - { name: ATOLL_ADVERTISE_PEER, value: "$(POD).atoll-peers:7401" }
            - name: ATOLL_JOIN
              value: atoll-0.atoll-peers:7401,atoll-1.atoll-peers:7401,atoll-2.atoll-peers:7401
            - { name: ATOLL_MEMORY, value: 1GiB }
            - { name: ATOLL_INSTANCE_MEMORY, value: 2GiB }
          ports:
            - { name: http, containerPort: 7400 }
            - { name: peer, containerPort: 7401 }
          # ATOLL_MEMORY and ATOLL_INSTANCE_MEMORY, 1 GiB of requests' bodies, 1 GiB of modules'
          # machine code, and the 8 GiB that compiling one upload may take. Past the limit, the
          # kernel kills the whole container, and not the compiler alone.
          resources:
            requests: { cpu: "2", memory: 13Gi }
            limits: { memory: 13Gi }
          # Not /readyz: a restart does not help a node that is cut off.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          # A pod is ready once it has copied its cache regions, so a rollout loses no item.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          # Time for the service to stop sending requests here.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
