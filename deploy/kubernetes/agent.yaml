# One agent. For the others, replace site-1. Its rows are site-1.csv, on a claim of yours
# named site-1-data, which the user 1000 must be able to read.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: anylag-site-1
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: batch/v1
kind: Job
metadata:
  name: anylag-site-1
spec:
  backoffLimit: 100
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
      # These are the run's own verdicts. Anything else is a crash, and the pod resumes.
      - action: FailJob
        onExitCodes:
          operator: In
          values: [1, 2, 3]
  template:
    metadata:
      labels:
        app: anylag-site-1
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
            - name: state
              mountPath: /var/lib/anylag
      containers:
        - name: agent
          image: anylag
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - start
            - --coordinator=tcp://anylag-coordinator:7000
            - --name=site-1
            - --data=/data/site-1.csv
            - --state=/var/lib/anylag/site-1
            - --bind=tcp://0.0.0.0:7001
          env:
            - name: ANYLAG_TOKEN
              valueFrom:
                secretKeyRef:
                  name: anylag-token
                  key: token
          ports:
            - containerPort: 7001
          volumeMounts:
            - name: state
              mountPath: /var/lib/anylag
            - name: data
              mountPath: /data
              readOnly: true
      volumes:
        - name: state
          persistentVolumeClaim:
            claimName: anylag-site-1
        - name: data
          persistentVolumeClaim:
            claimName: site-1-data
            readOnly: true
