# Set `image` to your build of deploy/Dockerfile. docs/operations.md has the steps.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: anylag-run
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Service
metadata:
  name: anylag-coordinator
spec:
  selector:
    app: anylag-coordinator
  ports:
    - port: 7000
---
apiVersion: batch/v1
kind: Job
metadata:
  name: anylag-coordinator
spec:
  backoffLimit: 100
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
      # It left on SIGTERM, which does not count as a try.
      - action: Ignore
        onExitCodes:
          operator: In
          values: [75]
      # These are the run's own verdicts. Anything else is a crash, and the pod resumes.
      - action: FailJob
        onExitCodes:
          operator: In
          values: [1, 2, 3]
  template:
    metadata:
      labels:
        app: anylag-coordinator
    spec:
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
      # Only its own folder changes hands. A group for the pod's volumes would be applied to every
      # file on each of them, at each start, and so would open the secrets.
      initContainers:
        - name: own-folder
          image: anylag
          imagePullPolicy: IfNotPresent
          command: [chown, "1000:1000", /var/lib/anylag]
          workingDir: /
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
              add: [CHOWN]
          volumeMounts:
            - name: run
              mountPath: /var/lib/anylag
      containers:
        - name: coordinator
          image: anylag
          imagePullPolicy: IfNotPresent
          args:
            - coordinator
            - start
            - --bind=tcp://0.0.0.0:7000
            - --agents=3
            - --out=/var/lib/anylag/run
            - --on-sigterm=leave
          ports:
            - containerPort: 7000
          volumeMounts:
            - name: run
              mountPath: /var/lib/anylag
      volumes:
        - name: run
          persistentVolumeClaim:
            claimName: anylag-run
