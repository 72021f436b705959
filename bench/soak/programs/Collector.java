import java.util.Random;
import java.util.TreeMap;

/** Threads that keep the compiler and the garbage collector busy in a small heap. */
public class Collector extends Thread {
    private final Random chance;
    private long sum;

    Collector(int seed) {
        chance = new Random(seed);
    }

    @Override
    public void run() {
        TreeMap<Integer, long[]> live = new TreeMap<>();
        for (int step = 0; step < 20000; step++) {
            long[] fresh = new long[1 + chance.nextInt(60)];
            fresh[fresh.length - 1] = sum + step;
            long[] old = live.put(chance.nextInt(2000), fresh);
            if (old != null)
                sum = sum * 31 + old[old.length - 1];
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        Collector[] threads = {new Collector(1), new Collector(2), new Collector(3)};
        for (Collector thread : threads)
            thread.start();
        for (Collector thread : threads) {
            thread.join();
            System.out.println(thread.sum);
        }
    }
}
